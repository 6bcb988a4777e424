// Which operations of a `bulkWrite` can be checked without each other's effects.

import type { BSON } from "mongodb";
import type { DirectStatement } from "../../../core/protocol";
import type { Call } from "../../call";
import { fieldOf, fieldsOf } from "../new-document";
import type { Modification, Task } from "./operations";

const MOST_READ = 1000;

/** Its statement, if that needs no read, and so no check either. */
export function directOf({ write: { plan, toInsert } }: Modification): DirectStatement | undefined {
  return plan.matching.kind === "direct" && !toInsert ? plan.matching.direct : undefined;
}

/** The same text for `_id`s that the server takes to be equal. Nothing for a type where that is not plain. */
export function keyOf(id: unknown): string | undefined {
  if (typeof id === "string" || typeof id === "number") return `${typeof id} ${id}`;
  const value = id as { _bsontype?: unknown } | null;
  if (value?._bsontype === "ObjectId") return `id ${(id as BSON.ObjectId).toHexString()}`;
  return value?._bsontype === "Binary"
    ? `${(id as BSON.Binary).sub_type} ${(id as BSON.Binary).toString("hex")}`
    : undefined;
}

/** The key of the one document that a task can write. */
export function keyOfTask(task: Task): string | undefined {
  if ("fresh" in task) return keyOf(task.fresh.id);
  return task.write.call.options.collation ? undefined : keyOf(task.write.plan.byId?.id);
}

/** The batch from `start` on: no task in it can affect the check of a later one. None if the first must run alone. */
export function batchAt(call: Call, tasks: Task[], start: number, mayRead: boolean): Task[] {
  const { readsItself } = call.guard.rules;
  const written = new Set<string | undefined>();
  let reads = 0;
  let end = start;
  for (; end < tasks.length; end++) {
    const task = tasks[end]!;
    const key = keyOfTask(task);
    const isRead = "write" in task && !directOf(task);
    const mayBeWritten = key === undefined || written.has(key) || written.has(undefined);
    if (isRead && (!mayRead || mayBeWritten || ++reads > MOST_READ)) break;
    if (readsItself && end > start && (isRead || "fresh" in task)) break;
    written.add(key);
  }
  return tasks.slice(start, end);
}

/**
 * Each names other documents: by `_id`, or by a root field that none of them changes, as an import does. The answer only lets
 * a long write go in parts: each operation is checked again when it is written.
 */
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
  if ("fresh" in task) return keyOf(fieldOf(task.fresh.document, field));
  const { change, request } = task.write;
  const key = keyOf(fieldOf(change.filter, field));
  if (request.isCollated || Array.isArray(change.update)) return undefined;
  if (change.kind === "replace") return keyOf(fieldOf(change.update, field)) === key ? key : undefined;
  const isUnder = (path: unknown): boolean => String(path).split(".")[0] === field;
  const keepsIt = ([operator, paths]: [string, unknown]): boolean =>
    fieldsOf(paths).every(([path, value]) => {
      if (operator === "$rename") return !isUnder(path) && !isUnder(value);
      return !isUnder(path) || (["$set", "$setOnInsert"].includes(operator) && path === field && keyOf(value) === key);
    });
  return fieldsOf(change.update).every(keepsIt) ? key : undefined;
}
