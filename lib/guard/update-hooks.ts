// Shows an update or a replacement of one stored document to the schema and to the role's validator.

import type { Document } from "mongodb";
import { DOCUMENT_FIELD, type Verdict } from "../protocol";
import { asObjects } from "../wire/snapshot";
import { entriesOf } from "../wire/values";
import type { Call } from "./call";
import { asRead } from "./guard";
import { contextOf, issuesOfValidator, type Refusals, warnIfChanged, withRole } from "./validators";

export interface Candidate {
  /** Its place among the matched documents. */
  index: number;
  row: Uint8Array;
  verdict: Verdict;
  /** For a replacement, what it changes. */
  update: Document;
  isReplacement: boolean;
}

/** Whether one of them refuses it. If so, the reason has been added to `refusals`. */
export async function isRefusedByHooks(
  call: Call,
  { index, row, verdict, update, isReplacement }: Candidate,
  refusals: Refusals,
): Promise<boolean> {
  const { schema, validators } = call.guard.rules;
  const stored = (): Document => asRead(call.guard, row)[DOCUMENT_FIELD];
  if (schema) {
    const { changed, ...result } = verdict.forSchema!;
    const after = new Map(Object.entries(stored()));
    const values = new Map([
      ...Object.entries(asRead(call.guard, changed.buffer)),
      ...wholeFields(update, isReplacement),
    ]);
    for (const name of result.touched) {
      if (values.has(name)) after.set(name, values.get(name));
      else after.delete(name);
    }
    await call.giveWay();
    const issues = await schema.issuesOfUpdate(stored, { ...result, after: Object.fromEntries(after) });
    if (refusals.addInvalid(index, issues)) return true;
  }
  const own = validators[verdict.role];
  if (!own?.update) return false;
  await call.giveWay();
  const isGiven = ([name]: [string, unknown]): boolean => name === "_id" || (own.updateFields?.includes(name) ?? true);
  const document = withRole(Object.fromEntries(Object.entries(stored()).filter(isGiven)), own);
  const given = asObjects(update);
  const issues = await issuesOfValidator(() => own.update!(contextOf(call, "update", own), document, given));
  if (index === 0) warnIfChanged(call, own, given, () => asObjects(update));
  return refusals.addUnauthorized({ index, id: asObjects(verdict.id), issues });
}

/** A field that is set whole is shown as the caller gave it, as in an insert: a bigint stays one. */
function wholeFields({ $set = {} }: Document, isReplacement: boolean): [string, unknown][] {
  return entriesOf($set).flatMap(([name, value]) =>
    name.includes(".") && !isReplacement ? [] : [[name, asObjects(value)] as [string, unknown]],
  );
}
