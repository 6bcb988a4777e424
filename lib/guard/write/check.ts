// The check of the documents that a write has chosen: by the core, and then by the schema and the validators.

import type { RunWanted } from "../../core";
import type { CheckedWrite, Failure, Verdict } from "../../core/protocol";
import { EXACT, serialize } from "../../wire/values";
import type { Call } from "../call";
import { asRead } from "../guard";
import { issuesOfSchema, issuesOfValidators, type RowChange, storedIn } from "../hooks/changes";
import { type Issues, Refusals, type ValidatorAnswers } from "../hooks/validators";
import { consult, lookupRunner, ownRows } from "../server/lookups";
import { warnOfArrays } from "./key-warnings";
import type { Write } from "./request";
import type { Statement } from "./statements";

/** The result of the check, for the first `rowCount` of the rows that it was given. */
export interface CheckedBatch {
  rowCount: number;
  statements: Statement[];
  refusedIds: unknown[];
  firstVerdict: Verdict | undefined;
  /** About the bytes that it takes to keep. */
  size: number;
  /** The statements may only be sent in a transaction, and stand only if this accepts what they did. */
  trial?: {
    withoutTrial: Failure;
    /** Throws the refusal, or gives the first final verdict. With a `duplicateKey`, it only tells whether that may be reported. */
    judge(call: Call, duplicateKey?: Uint8Array): Promise<Verdict | undefined>;
  };
}

/** Answers what the core can want before a write is made. */
export function checkRunner(call: Call): RunWanted {
  const lookUp = lookupRunner(call, "check");
  return (wanted) => ("chosen" in wanted ? ownRows(call, wanted.chosen, call.semanticOptions) : lookUp(wanted));
}

/** Whether its statement can hold values that the core has read, which must then keep their types. */
export function resendsStored({ call, change: { kind, update } }: Write): boolean {
  return Array.isArray(update) || (kind === "replace" && call.guard.rules.nestedRoots.length > 0);
}

/**
 * Judges at least the first of the rows. Those that fail go to `refusals`, numbered from `firstIndex`.
 * `byId` is for a bulk write, which shares lookups among its operations and may have the core's reply already.
 */
export async function check(
  write: Write,
  given: Uint8Array[],
  refusals: Refusals,
  firstIndex: number,
  byId?: { run: RunWanted; reply: CheckedWrite | null | undefined },
): Promise<CheckedBatch> {
  const { call, request, encoder } = write;
  const options = { encoder, answers: [] as Uint8Array[], ...(resendsStored(write) && { storedAs: EXACT }) };
  const asked = { write: request, phase: byId ? "readById" : "selected" } as const;
  const lookUp = byId?.run ?? checkRunner(call);
  const { reply, size } = byId?.reply
    ? { reply: byId.reply, size: 0 }
    : await consult(call, "checkWrite", asked, lookUp, { ...options, rows: Buffer.concat(given) });
  await call.giveWay();

  const { verdicts, withoutTrial, newArrays } = reply;
  call.noteRoles(verdicts);
  const judged = { write, rows: given.slice(0, verdicts.length), firstIndex, answers: [] };
  const refused = await refusedRows(judged, reply, refusals);
  // The hooks may have outlasted the call.
  await call.giveWay();
  if (newArrays && refused.size === 0) warnOfArrays(call.guard.rules, { single: newArrays, array: newArrays });

  const idOf = (row: number): unknown => verdicts[row]!.id;
  const statements = reply.statements.flatMap(({ rows, ...statement }) => {
    const ids = rows.filter((row) => !refused.has(row)).map(idOf);
    return ids.length > 0 ? [{ ...statement, ids }] : [];
  });
  const { toVerify } = call.state;
  if (toVerify) {
    for (const [row, verdict] of verdicts.entries())
      if (verdict && !refused.has(row)) toVerify.addChanged(write.change.kind === "delete", verdict.id, given[row]!);
  }
  const batch = {
    rowCount: verdicts.length,
    statements,
    refusedIds: [...refused].map(idOf),
    firstVerdict: firstOf(verdicts),
    size,
  };
  if (!withoutTrial || statements.length === 0) return batch;

  async function judgeTrial(inner: Call, duplicateKey?: Uint8Array): Promise<Verdict | undefined> {
    const answer = checkRunner(inner);
    // Without the caller's collation, an `_id` finds its own document alone.
    const run: RunWanted = async (wanted) =>
      "results" in wanted ? (duplicateKey ?? ownRows(inner, wanted.results)) : answer(wanted);
    const phase = duplicateKey ? "duplicateKey" : "written";
    const again = { ...options, answers: [...options.answers], rows: Buffer.concat(judged.rows) };
    const { reply: final } = await consult(inner, "checkWrite", { write: request, phase }, run, again);
    const isOpen = (row: number): boolean => verdicts[row]!.awaitsTrial && !refused.has(row);
    const open = final.verdicts.map((one, row) => (one && isOpen(row) ? one : null));
    const late = new Refusals();
    await refusedRows(judged, { ...reply, verdicts: open }, late);
    late.throwAny();
    return firstOf(final.verdicts);
  }
  return {
    ...batch,
    size: given.reduce((bytes, row) => bytes + row.length, size),
    trial: { withoutTrial, judge: judgeTrial },
  };
}

function firstOf(verdicts: (Verdict | null)[]): Verdict | undefined {
  return verdicts.find((verdict) => verdict !== null);
}

/** The rows that the core has judged. */
interface Judged {
  write: Write;
  rows: Uint8Array[];
  firstIndex: number;
  /** By row. A trial can leave an update to another role, and a validator is asked only once. */
  answers: ValidatorAnswers[];
}

/** Those that the core refuses, and of the others, those that the schema or a validator does. */
async function refusedRows(
  { write, rows, firstIndex, answers }: Judged,
  { verdicts, statements }: CheckedWrite,
  refusals: Refusals,
): Promise<Set<number>> {
  const { call, change } = write;
  const differences = new Map(statements.map(({ rows: [row], replacement }) => [row, replacement?.difference]));
  const refused = new Set<number>();
  for (const [number, verdict] of verdicts.entries()) {
    if (!verdict) continue;
    const index = firstIndex + number;
    const row = rows[number]!;
    let issues: Issues = verdict.issues;
    if (issues.length === 0 && (verdict.forSchema || verdict.validators.length > 0)) {
      const difference = differences.get(number);
      const update = resendsStored(write)
        ? asRead(call.guard, serialize(difference ?? {}))
        : (difference ?? change.update);
      const one: RowChange = { index, row, verdict, update, isReplacement: difference !== undefined };
      const invalid = await issuesOfSchema(call, one);
      refusals.addInvalid(index, invalid);
      if (invalid.length > 0) refused.add(number);
      else issues = await issuesOfValidators(call, one, (answers[number] ??= new Map()));
    }
    if (issues.length === 0) continue;
    refusals.addUnauthorized({ index, id: storedIn(call, row)._id, issues }, verdict.role);
    refused.add(number);
  }
  return refused;
}
