// Lets the server work out an update that the core cannot: in a transaction, which is then aborted.

import { type Document, MongoServerError } from "mongodb";
import type { RunWanted } from "../core";
import { fromCore } from "../errors";
import type { Rehearsal, RehearsedWrite } from "../protocol";
import { documentOf } from "../wire/values";
import type { Call } from "./call";
import { lookupRunner, rawRows } from "./lookups";
import { changedSinceCheck } from "./retry";
import { DUPLICATE_KEY } from "./server-errors";
import type { Sender } from "./statements";
import { canTransact, inOwnTransaction, isTransient } from "./transactions";

const NOT_IN_TRANSACTION = 263;

type UpdateRehearsal = Extract<RehearsedWrite, { ids: unknown }>;

/** Answers all that the core can want during a write's check. */
export function checkRunner(call: Call, sender: Sender): RunWanted {
  const lookUp = lookupRunner(call.guard, () => call.checkOptions());
  return (wanted) => ("rehearse" in wanted ? rehearse(call, sender, wanted) : lookUp(wanted));
}

async function rehearse(
  call: Call,
  sender: Sender,
  { rehearse: what, doubt, mayTellDuplicate }: Rehearsal,
): Promise<Uint8Array> {
  if (!(await canTransact(call))) throw fromCore(doubt);
  try {
    return await inOwnTransaction(call, async (inner) => {
      const own = sender.within(inner);
      const pipeline = await ("upsert" in what ? tryUpsert(own, what.upsert) : tryUpdate(own, what));
      const rows: Uint8Array[] = [];
      for await (const row of rawRows(
        call.guard,
        { collection: call.guard.rules.name, pipeline },
        inner.checkOptions(),
      ))
        rows.push(row);
      return Buffer.concat(rows);
    });
  } catch (error) {
    if (!(error instanceof MongoServerError)) throw error;
    if (isTransient(error)) throw changedSinceCheck();
    const isNoAnswer = error.code === NOT_IN_TRANSACTION || (error.code === DUPLICATE_KEY && !mayTellDuplicate);
    throw isNoAnswer ? fromCore(doubt) : error;
  }
}

/** Each of these two gives the pipeline that reads its result. */
async function tryUpdate(sender: Sender, { ids, statements, roots }: UpdateRehearsal): Promise<Document[]> {
  const named = statements.map((statement) => ({ ...statement, ids: statement.rows.map((row) => ids[row]) }));
  if ((await sender.sendAll(named)).matched < ids.length) throw changedSinceCheck();
  return [{ $match: { _id: { $in: ids } } }, { $project: documentOf(roots.map((root) => [root, 1])) }];
}

async function tryUpsert(sender: Sender, filter: Document): Promise<Document[]> {
  return [{ $match: { _id: { $eq: await sender.upsert(filter) } } }];
}
