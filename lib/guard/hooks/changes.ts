// Shows the change of one stored document to the schema and to the validators of its roles.

import type { Document } from "mongodb";
import { applyMasks } from "../../core/apply-masks";
import type { Validators } from "../../core/config";
import { DOCUMENT_FIELD, type Verdict } from "../../core/protocol";
import type { Schema } from "../../schema";
import { entriesOf } from "../../wire/values";
import type { Call } from "../call";
import { asRead, asShown } from "../guard";
import {
  contextOf,
  type Issues,
  issuesOfDeleting,
  issuesOfRoles,
  issuesOfValidator,
  type ValidatorAnswers,
  type Refusals,
  warnIfChanged,
  withRole,
} from "./validators";
import { runHook } from "./run";

export interface RowChange {
  /** Its place among the matched documents. */
  index: number;
  row: Uint8Array;
  verdict: Verdict;
  /** For a replacement or a pipeline, what it changes. A delete has none. */
  update: Document | undefined;
  isReplacement: boolean;
}

const storedIn = (call: Call, row: Uint8Array): Document => asRead(call.guard, row)[DOCUMENT_FIELD];

/** The document as it would be stored. */
function resultOf(call: Call, { row, verdict, update, isReplacement }: RowChange): Document {
  const { changed, touched } = verdict.forSchema!;
  const after = new Map(Object.entries(storedIn(call, row)));
  const values = new Map([
    ...Object.entries(asRead(call.guard, changed.buffer)),
    ...wholeFields(call, update!, isReplacement),
  ]);
  for (const name of touched) {
    if (values.has(name)) after.set(name, values.get(name));
    else after.delete(name);
  }
  return Object.fromEntries(after);
}

/** If so, the reason has been added to `refusals`. */
export async function isRefusedBySchema(call: Call, change: RowChange, refusals: Refusals): Promise<boolean> {
  const [{ schema }, { index, row, verdict, update }] = [call.guard.rules, change];
  if (!schema || !update || !verdict.forSchema) return false;
  const stored = (): Document => storedIn(call, row);
  const { changed: _, ...result } = verdict.forSchema;
  const written = resultOf(call, change);
  await call.giveWay();
  const view = (): Document => applyMasks(call.guard.core, written, [result.shown]);
  const ask = (): ReturnType<Schema["issuesOfUpdate"]> =>
    schema.issuesOfUpdate(stored, { ...result, after: written, view });
  return refusals.addInvalid(index, await runHook(call, () => [result, stored(), written], ask));
}

export async function isRefusedByValidator(
  call: Call,
  change: RowChange,
  refusals: Refusals,
  answers: ValidatorAnswers,
): Promise<boolean> {
  const { index, row, verdict, update } = change;
  async function issuesOfUpdating(own: Validators): Promise<Issues> {
    const isGiven = ([name]: [string, unknown]): boolean =>
      name === "_id" || (own.updateFields?.includes(name) ?? true);
    const fields = (): Document => Object.fromEntries(Object.entries(storedIn(call, row)).filter(isGiven));
    const given = asShown(call.guard, update!);
    const result = (): Document => (own.wantsResult ? { result: resultOf(call, change) } : {});
    const validate = (): unknown =>
      own.update!({ ...contextOf(call, "update", own), ...result() }, withRole(fields(), own), given);
    const question = (): Document[] => [{ update: own.role }, fields(), { update }, result()];
    const issues = await runHook(call, question, () => issuesOfValidator(validate));
    if (index === 0) warnIfChanged(call, own, given, () => asShown(call.guard, update!));
    return issues;
  }
  const issues = await (update
    ? issuesOfRoles(call, verdict.validators, issuesOfUpdating, answers)
    : issuesOfDeleting(call, verdict.validators, () => storedIn(call, row)));
  return issues.length > 0 && refusals.addUnauthorized({ index, id: idIn(call, row), issues }, verdict.role);
}

/** As the application's client would read it. */
export function idIn(call: Call, row: Uint8Array): unknown {
  return storedIn(call, row)._id;
}

/** A field that is set whole is shown as the caller gave it, as in an insert: a bigint stays one. */
function wholeFields(call: Call, { $set = {} }: Document, isReplacement: boolean): [string, unknown][] {
  return entriesOf($set).flatMap(([name, value]) =>
    name.includes(".") && !isReplacement ? [] : [[name, asShown(call.guard, value)] as [string, unknown]],
  );
}
