// The check of the documents that a write has chosen: by the core, and then by the schema and the validator.

import type { Document } from "mongodb";
import type { RunWanted } from "../../core";
import type { CheckedWrite, Failure, Verdict } from "../../core/protocol";
import { EXACT, serialize } from "../../wire/values";
import type { Call } from "../call";
import { asRead } from "../guard";
import { warnOfArrays } from "./key-warnings";
import { lookupRunner, ownRows } from "../server/lookups";
import type { Statement } from "./statements";
import { type Candidate, idIn, isRefusedBySchema, isRefusedByValidator } from "../hooks/change-hooks";
import { type Opinions, Refusals } from "../hooks/validators";
import type { Write } from "./write";

/** The core takes the results of a pipeline up to a limit of its own, and asks again for the rest. */
const ENOUGH_RESULT_BYTES = 8 * 1024 * 1024;

/** The outcome of the check, for the first of the rows that it was given. */
export interface Checked {
  verdicts: (Verdict | null)[];
  statements: Statement[];
  refusedIds: unknown[];
  /** About the bytes that it takes to keep. */
  size: number;
  /** The statements may only be sent in a transaction, and stand only if this accepts what they did. */
  trial?: {
    doubt: Failure;
    /** Throws the refusal, or gives the final verdicts. With a `clash`, it only tells whether that may be reported. */
    judge(call: Call, clash?: Uint8Array): Promise<(Verdict | null)[]>;
  };
}

/** Answers what the core can want before a write is made. */
export function checkRunner(call: Call): RunWanted {
  const lookUp = lookupRunner(call.guard, () => call.checkOptions());
  const asCaller = (pipeline: Document[], enoughBytes?: number): Promise<Uint8Array> =>
    ownRows(call.guard, pipeline, { ...call.checkOptions(), ...call.meaning() }, enoughBytes);
  return (wanted) => {
    if ("evaluate" in wanted) return asCaller(wanted.evaluate, ENOUGH_RESULT_BYTES);
    return "chosen" in wanted ? asCaller(wanted.chosen) : lookUp(wanted);
  };
}

/** Judges at least the first of the rows. Those that fail go to `refusals`, numbered from `firstIndex`. */
export async function check(
  write: Write,
  rows: Uint8Array[],
  refusals: Refusals,
  firstIndex = 0,
  run = checkRunner(write.call),
): Promise<Checked> {
  const { call, request, encoder } = write;
  const { core } = call.guard;
  const options = { encoder, answers: [] as Uint8Array[], ...(write.resendsStored && { storedAs: EXACT }) };
  const bytes = Buffer.concat(rows);
  const { reply, size } = await core.callWithDatabase("checkWrite", request, run, { ...options, rows: bytes });
  await call.giveWay();
  const judged = { write, rows: rows.slice(0, reply.verdicts.length), firstIndex, opinions: [] };
  const { refused, ...checked } = await finishCheck(judged, reply, refusals);
  await call.giveWay();
  if (!reply.doubt || checked.statements.length === 0) return { ...checked, size };

  async function judge(inner: Call, clash?: Uint8Array): Promise<(Verdict | null)[]> {
    const answer = checkRunner(inner);
    const { reply: final } = await core.callWithDatabase(
      "checkWrite",
      { ...request, trial: clash ? "clashed" : "made" },
      // Without the caller's collation, an `_id` finds its own document alone.
      async (wanted) =>
        "results" in wanted ? (clash ?? ownRows(call.guard, wanted.results, inner.checkOptions())) : answer(wanted),
      { ...options, rows: Buffer.concat(judged.rows), answers: [...options.answers] },
    );
    const isOpen = (row: number): boolean => reply.verdicts[row]!.awaitsTrial && !refused.has(row);
    const verdicts = final.verdicts.map((verdict, row) => (verdict && isOpen(row) ? verdict : null));
    const late = new Refusals();
    await refusedRows(judged, { ...reply, verdicts }, late);
    late.throwAny();
    return final.verdicts;
  }
  return { ...checked, size: size + bytes.length, trial: { doubt: reply.doubt, judge } };
}

/** The rows that the core has judged. */
interface Judged {
  write: Write;
  rows: Uint8Array[];
  firstIndex: number;
  /** By row. A trial can leave an update to another role, and a validator is asked only once. */
  opinions: Opinions[];
}

/** Lets the schema and the validator judge what the core has allowed. */
export async function finishCheck(
  judged: Judged,
  reply: CheckedWrite,
  refusals: Refusals,
): Promise<Pick<Checked, "verdicts" | "statements" | "refusedIds"> & { refused: Set<number> }> {
  const { verdicts, newArrays } = reply;
  const refused = await refusedRows(judged, reply, refusals);
  if (newArrays && refused.size === 0)
    warnOfArrays(judged.write.call.guard.rules, { single: newArrays, array: newArrays });
  const idOf = (row: number): unknown => verdicts[row]!.id;
  const statements = reply.statements.flatMap(({ rows, conditions, replacement, needsTransaction }) => {
    const ids = rows.filter((row) => !refused.has(row)).map(idOf);
    return ids.length > 0 ? [{ ids, conditions, replacement, needsTransaction }] : [];
  });
  return { verdicts, statements, refusedIds: [...refused].map(idOf), refused };
}

async function refusedRows(
  { write: { call, change, resendsStored }, rows, firstIndex, opinions }: Judged,
  { verdicts, statements }: CheckedWrite,
  refusals: Refusals,
): Promise<Set<number>> {
  const differences = new Map(statements.map(({ rows: [row], replacement }) => [row, replacement?.difference]));
  const refused = new Set<number>();
  for (const [number, verdict] of verdicts.entries()) {
    const [index, row, difference] = [firstIndex + number, rows[number]!, differences.get(number)];
    if (verdict?.issues.length) {
      refusals.addUnauthorized({ index, id: idIn(call, row), issues: verdict.issues });
      refused.add(number);
    } else if (verdict && (verdict.forSchema || verdict.validators.length > 0)) {
      const update = resendsStored ? asRead(call.guard, serialize(difference ?? {})) : (difference ?? change.update);
      const candidate: Candidate = {
        index,
        row,
        verdict,
        update,
        isReplacement: difference !== undefined,
        opinions: (opinions[number] ??= new Map()),
      };
      if (
        (await isRefusedBySchema(call, candidate, refusals)) ||
        (await isRefusedByValidator(call, candidate, refusals))
      )
        refused.add(number);
    }
  }
  return refused;
}
