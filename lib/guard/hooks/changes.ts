// Shows the change of one stored document to the schema and to the validators of its roles.

import type { Document } from "mongodb";
import type { SchemaIssue } from "../../../index";
import { applyMasks } from "../../core/apply-masks";
import type { Validators } from "../../core/config";
import { DOCUMENT_FIELD, type Verdict } from "../../core/protocol";
import { entriesOf } from "../../wire/values";
import type { Call } from "../call";
import { asRead, asShown } from "../guard";
import { runHook } from "./run";
import {
  askValidator,
  type Issues,
  issuesOfDeleting,
  issuesOfRoles,
  type ValidatorAnswers,
  warnIfChanged,
  withRole,
} from "./validators";

export interface RowChange {
  /** Its place among the matched documents. */
  index: number;
  row: Uint8Array;
  verdict: Verdict;
  /** For a replacement or a pipeline, what it changes. A delete has none. */
  update: Document | undefined;
  isReplacement: boolean;
}

type SchemaIssues = Omit<SchemaIssue, "index">[];

/** As the application's client would read it. */
export const storedIn = (call: Call, row: Uint8Array): Document => asRead(call.guard, row)[DOCUMENT_FIELD];

export async function issuesOfSchema(call: Call, change: RowChange): Promise<SchemaIssues> {
  const { schema } = call.guard.rules;
  const { row, verdict, update } = change;
  if (!schema || !update || !verdict.forSchema) return [];
  const stored = (): Document => storedIn(call, row);
  const { changed: _, ...result } = verdict.forSchema;
  const after = resultOf(call, change);
  await call.giveWay();
  const view = (): Document => applyMasks(call.guard.core, after, [result.shown]);
  const ask = (): Promise<SchemaIssues> => schema.issuesOfUpdate(stored, { ...result, after, view });
  return runHook(call, () => [result, stored(), after], ask);
}

export function issuesOfValidators(call: Call, change: RowChange, answers: ValidatorAnswers): Promise<Issues> {
  const { row, verdict, update } = change;
  if (!update) return issuesOfDeleting(call, verdict.validators, () => storedIn(call, row));
  return issuesOfRoles(call, verdict.validators, (own) => issuesOfUpdating(call, change, own), answers);
}

async function issuesOfUpdating(call: Call, change: RowChange, own: Validators): Promise<Issues> {
  const { index, row, update } = change;
  const isGiven = ([name]: [string, unknown]): boolean => name === "_id" || (own.updateFields?.includes(name) ?? true);
  const fields = (): Document => Object.fromEntries(Object.entries(storedIn(call, row)).filter(isGiven));
  const given = asShown(call.guard, update!);
  const result = (): Document => (own.wantsResult ? { result: resultOf(call, change) } : {});
  const question = (): Document[] => [fields(), { update }, result()];
  const issues = await askValidator(call, "update", own, question, (context) =>
    own.update!({ ...context, ...result() }, withRole(fields(), own), given),
  );
  if (index === 0) warnIfChanged(call, own, given, () => asShown(call.guard, update!));
  return issues;
}

/** The document as it would be stored. It is made anew for each hook, since one may change what it is given. */
function resultOf(call: Call, { row, verdict, update, isReplacement }: RowChange): Document {
  const { changed, touched } = verdict.forSchema!;
  const after = new Map(Object.entries(storedIn(call, row)));
  const values = new Map(Object.entries(asRead(call.guard, changed.buffer)));
  // A field that is set whole is shown as the caller gave it, as in an insert: a bigint stays one.
  const { $set = {} } = update!;
  for (const [name, value] of entriesOf($set))
    if (isReplacement || !name.includes(".")) values.set(name, asShown(call.guard, value));
  for (const name of touched) {
    if (values.has(name)) after.set(name, values.get(name));
    else after.delete(name);
  }
  return Object.fromEntries(after);
}
