// Whether the operations of a `bulkWrite` can be checked without each other's effects. The answer only lets a long write go
// in parts: each operation is checked again when it is written.

import { isDocument } from "../../../core/query";
import { entriesOf } from "../../../wire/values";
import type { Call } from "../../call";
import { keyOf, keyOfTask } from "./batches";
import type { Task } from "./operations";

const fieldsOf = (value: unknown): [string, unknown][] => (isDocument(value) ? entriesOf(value) : []);
const keyAt = (holder: unknown, field: string): string | undefined =>
  keyOf(fieldsOf(holder).find(([name]) => name === field)?.[1]);

/** Each names other documents: by `_id`, or by a root field that none of them changes, as an import does. */
export function areIndependent(call: Call, tasks: Task[]): boolean {
  const namesApart = (keyIn: (task: Task) => string | undefined): boolean => {
    const keys = new Set(tasks.map(keyIn));
    return keys.size === tasks.length && !keys.has(undefined);
  };
  const first = tasks.find((task) => "write" in task);
  const fields = fieldsOf(first?.write.change.filter).flatMap(([name]) => (/[.$]/.test(name) ? [] : [name]));
  const isByField = (field: string): boolean => namesApart((task) => lastingKey(task, field));
  return !call.guard.rules.readsItself && (namesApart(keyOfTask) || fields.some(isByField));
}

/** The key that the task's documents have at `field`, both before and after it. */
function lastingKey(task: Task, field: string): string | undefined {
  if ("fresh" in task) return keyAt(task.fresh.document, field);
  const { change, request } = task.write;
  const key = keyAt(change.filter, field);
  if (request.isCollated || Array.isArray(change.update)) return undefined;
  if (change.kind === "replace") return keyAt(change.update, field) === key ? key : undefined;
  const isUnder = (path: unknown): boolean => String(path).split(".")[0] === field;
  const keepsIt = ([operator, paths]: [string, unknown]): boolean =>
    fieldsOf(paths).every(([path, value]) => {
      if (operator === "$rename") return !isUnder(path) && !isUnder(value);
      return !isUnder(path) || (["$set", "$setOnInsert"].includes(operator) && path === field && keyOf(value) === key);
    });
  return fieldsOf(change.update).every(keepsIt) ? key : undefined;
}
