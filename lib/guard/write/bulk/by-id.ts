// The operations of a batch that name their document by `_id`. One command reads all of those documents, and the core
// judges them in few calls.

import { BSON, type Document } from "mongodb";
import { cached } from "../../../cached";
import type { RunWanted } from "../../../core";
import { keyOf as textOf } from "../../../core/plan-cache";
import { type CheckedWrite, DOCUMENT_FIELD } from "../../../core/protocol";
import type { Call } from "../../call";
import { Refusals } from "../../hooks/validators";
import { isServerError } from "../../server/codes";
import { clusterText } from "../../server/sharding";
import { isConflict } from "../../transaction/retry";
import { check, checkRunner, resendsStored } from "../check";
import { keyOfId } from "../ids";
import { planned, readArguments, withRequest, type Write } from "../request";
import { selectedRows } from "../selection";
import { filterOf, matchingNothing } from "../statements";
import { predictUpsert } from "../upsert";
import { keyOf, keyOfTask } from "./independence";
import type { Modification } from "./operations";
import { changeStep, insertStep, type Step } from "./steps";

const MOST_READ_BYTES = 32 * 1024 * 1024;
const MOST_PER_CALL = 250;
/** More than this many are likely to be on every shard. */
const MOST_SHARD_KEYS = 50;

/** What is known of one operation's document. */
interface Named {
  write: Write;
  /** Absent where the user has no such document. */
  row?: Uint8Array;
  /** The core's verdict, where that needed nothing more of the database. */
  reply?: CheckedWrite | null;
}

/** Nothing where the documents cannot be told apart, or are too large to hold. */
export async function readNamed(
  call: Call,
  tasks: Modification[],
  writeOf: (task: Modification) => Write,
): Promise<Map<Modification, Named> | undefined> {
  if (tasks.length === 0) return undefined;
  const byKey = new Map(tasks.map((task): [string | undefined, Named] => [keyOfTask(task), { write: writeOf(task) }]));
  // A replacement reaches every role that any write does, and reads whole documents.
  const filter = { _id: { $in: tasks.map(({ write }) => write.plan.byId!.id) }, ...onShardKey(tasks) };
  const unplanned = readArguments(call, { kind: "replace", many: true, filter, update: {} });
  const all = await planned(withRequest(unplanned, { isCollated: tasks[0]!.write.request.isCollated }));
  let bytes = 0;
  for await (const row of selectedRows(all, tasks.length + 1)) {
    const named = byKey.get(keyOf(idIn(row)));
    if (!named || named.row || (bytes += row.length) > MOST_READ_BYTES) return undefined;
    named.row = row;
  }
  const found = [...byKey.values()];
  await judgeAlike(call, found);
  return new Map(tasks.map((task, index) => [task, found[index]!]));
}

/** What keeps the read to the shards that the operations name, if each names some. */
function onShardKey(tasks: Modification[]): Document {
  const filters = tasks.map(({ write }) => write.plan.byId!.onShardKey);
  if (filters.includes(undefined)) return {};
  const distinct = [...new Map(filters.map((filter) => [keyOfId(filter), filter])).values()];
  return distinct.length > MOST_SHARD_KEYS ? {} : { $or: distinct };
}

async function judgeAlike(call: Call, all: Named[]): Promise<void> {
  const shapes = new Map<string | undefined, Named[]>();
  for (const named of all) {
    const shape = named.row && !resendsStored(named.write) ? textOf("", named.write.request) : undefined;
    if (shape !== undefined) cached(shapes, shape, () => []).push(named);
  }
  for (const alike of shapes.values()) {
    while (alike.length > 0) {
      const some = alike.slice(0, MOST_PER_CALL);
      const encoders = some.map(({ write }) => write.encoder);
      const rows = some.map(({ row }) => row!);
      const { request } = some[0]!.write;
      const replies = call.guard.core.checkAlike(request, call.payload.encoder, encoders, rows, clusterText(call));
      alike.splice(0, replies.length).forEach((named, index) => (named.reply = replies[index]));
      await call.giveWay();
    }
  }
}

/** What to send for the operation. Nothing if it has to be run alone after all. */
export async function stepsById(task: Modification, named: Named, lookUp: RunWanted): Promise<Step[] | undefined> {
  const { write, row, reply } = named;
  const { call, plan, toInsert, change } = write;
  const { isWholeFilter } = plan.byId!;
  if (call.options.sort !== undefined) return undefined;
  // A pipeline's evaluation has the operation's own collation.
  const run = Array.isArray(change.update) ? checkRunner(call) : lookUp;

  if (row) {
    if (reply?.withoutTrial || (toInsert && !isWholeFilter)) return undefined;
    const refusals = new Refusals();
    const checking = check(write, [row], refusals, 0, { run, reply }).then((checked) => {
      refusals.throwAny();
      return checked;
    });
    // A document that fails the rest of the filter is no cause for an error.
    const checked = await checking.catch((error: unknown) =>
      isWholeFilter || isServerError(error) || isConflict(error) ? Promise.reject(error) : undefined,
    );
    if (!checked || checked.trial) return undefined;
    const [statement] = checked.statements;
    if (statement) {
      const countsAsModified = statement.replacement?.countsAsModified;
      if ((countsAsModified && !isWholeFilter) || statement.isForMany) return undefined;
      const step = changeStep(task, filterOf(statement), statement.replacement?.update);
      return [{ ...step, named: { id: statement.ids[0], isSure: isWholeFilter }, countsAsModified }];
    }
  }

  // No document matches.
  if (toInsert) {
    const fresh = plan.mayBeMalformed ? undefined : await predictUpsert(write, run);
    return fresh && [insertStep(call, task, fresh)];
  }
  if (!plan.mayBeMalformed) return [];
  const { filter, many } = matchingNothing(write);
  return [changeStep(task, filter, change.update, {}, many)];
}

function idIn(row: Uint8Array): unknown {
  return BSON.deserialize(row, { bsonRegExp: true, validation: { utf8: false } })[DOCUMENT_FIELD]._id;
}
