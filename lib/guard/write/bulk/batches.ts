// Divides the operations of a `bulkWrite` into batches that can be checked before any of them is sent.

import type { BSON } from "mongodb";
import type { DirectStatement } from "../../../core/protocol";
import type { Call } from "../../call";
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

/** Those from `start` on whose checks none of the earlier ones can affect. None if the first must run alone. */
export function batchAt(call: Call, tasks: Task[], start: number, mayRead: boolean): Task[] {
  const { readsItself } = call.guard.rules;
  const written = new Set<string | undefined>();
  let [end, reads] = [start, 0];
  for (; end < tasks.length; end++) {
    const task = tasks[end]!;
    const key = keyOfTask(task);
    const isRead = !("fresh" in task) && !directOf(task);
    if (isRead && (!mayRead || key === undefined || written.has(key) || written.has(undefined) || ++reads > MOST_READ))
      break;
    if (readsItself && end > start && (isRead || "fresh" in task)) break;
    written.add(key);
  }
  return tasks.slice(start, end);
}
