import type { BulkWriteResult, Document, InsertManyResult } from "mongodb";
import type { Call } from "../../call";
import { pick } from "../../options";
import { isDriverError } from "../../server/codes";
import { execute } from "../../server/execute";
import { duplicatesAmong } from "../duplicates";
import { checkNew, redactionOf, shareId } from "../new-document";
import { Progress } from "../progress";
import { writeOperations } from ".";
import { type Insert, readInserts } from "./operations";
import { insertStep, sendSteps, unlessStopped } from "./steps";
import { Tally } from "./tally";

export async function insertMany(call: Call, given: readonly Document[]): Promise<InsertManyResult> {
  const inserts = readInserts(call, given);
  if (call.guard.rules.verify && inserts.length > 0) return resultOf(await writeOperations(call, inserts));
  const fresh = inserts.map((insert) => insert.fresh);
  await checkNew(call, fresh);
  fresh.forEach(shareId);
  await call.giveWay();
  if ((await duplicatesAmong(call, fresh)).length > 0) return insertOthers(call, inserts);
  const documents = fresh.map(({ document }) => document);
  const statements = fresh.map((one) => ({ redaction: redactionOf(call, one), given: one.given }));
  const ordered = pick(call.options, ["ordered"]);
  return execute(
    call,
    "write",
    ({ collection }, options) => collection.insertMany(documents, { ...options, ...ordered }),
    statements,
  );
}

/** The server would not fail the duplicates, so the driver's error has to be put together. */
async function insertOthers(call: Call, inserts: Insert[]): Promise<InsertManyResult> {
  const tally = new Tally(call, inserts);
  const steps = inserts.map((task) => insertStep(call, task, task.fresh));
  await sendSteps({ call, tally, progress: new Progress() }, steps).catch((error: unknown) =>
    isDriverError(error) ? Promise.reject(tally.failedBy(error)) : unlessStopped(error),
  );
  return resultOf(tally.finish());
}

function resultOf({ insertedCount, insertedIds }: BulkWriteResult): InsertManyResult {
  return { acknowledged: true, insertedCount, insertedIds };
}
