// Lets the server work out an update that the core cannot: in a transaction, which is then aborted.

import { type Document, MongoServerError } from "mongodb";
import type { Lookup, RunLookup } from "../core";
import { type CoreError, fromCore } from "../errors";
import { documentOf, EXACT } from "../wire/values";
import type { Call } from "./call";
import { lookupRunner, rawRows } from "./lookups";
import { pick } from "./options";
import { changedSinceCheck } from "./retry";
import { DUPLICATE_KEY } from "./server-errors";
import type { PlannedStatement } from "./statements";
import { canTransact, inOwnTransaction, isTransient } from "./transactions";
import type { Write } from "./write";

const NOT_IN_TRANSACTION = 263;

interface UpdateRehearsal {
  ids: unknown[];
  statements: PlannedStatement[];
  /** The root fields to read back. */
  roots: string[];
}

export interface Rehearsal {
  rehearse: UpdateRehearsal | { upsert: Document };
  /** The error for where there can be none. */
  doubt: CoreError;
  mayTellDuplicate: boolean;
}

/** Answers all that the core can want during a write's check. */
export function checkRunner(write: Write): RunLookup<Lookup | Rehearsal> {
  const lookUp = lookupRunner(write.call.guard, () => write.call.checkOptions());
  return (wanted) => ("rehearse" in wanted ? rehearse(write, wanted) : lookUp(wanted));
}

async function rehearse(write: Write, { rehearse: what, doubt, mayTellDuplicate }: Rehearsal): Promise<Uint8Array> {
  if (!(await canTransact(write.call))) throw fromCore(doubt);
  try {
    return await inOwnTransaction(write.call, async (call) => {
      const pipeline = await ("upsert" in what ? tryUpsert(write, call, what.upsert) : tryUpdate(write, call, what));
      const rows: Uint8Array[] = [];
      for await (const row of rawRows(call.guard, { collection: call.guard.rules.name, pipeline }, call.checkOptions()))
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
async function tryUpdate(write: Write, call: Call, { ids, statements, roots }: UpdateRehearsal): Promise<Document[]> {
  const named = statements.map((statement) => ({ ...statement, ids: statement.rows.map((row) => ids[row]) }));
  const { matched } = await write.sender.within(call).sendAll(named);
  if (matched < ids.length) throw changedSinceCheck();
  return [{ $match: { _id: { $in: ids } } }, { $project: documentOf(roots.map((root) => [root, 1])) }];
}

async function tryUpsert({ change }: Write, call: Call, filter: Document): Promise<Document[]> {
  const { collection } = call.guard;
  const options = { ...call.statementOptions(), ...pick(call.options, ["arrayFilters"]), ...EXACT, upsert: true };
  const { upsertedId } = await collection[change.kind === "replace" ? "replaceOne" : "updateOne"](
    filter,
    change.update!,
    options,
  );
  return [{ $match: { _id: { $eq: upsertedId } } }];
}
