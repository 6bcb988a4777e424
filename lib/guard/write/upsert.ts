// The insert that an upsert makes when it finds no document. The server's own upsert is never left to stand:
// it would insert a document that nothing has checked.

import { BSON, type DeleteResult, type Document, ObjectId } from "mongodb";
import type { RunWanted } from "../../core";
import { RolepipeError } from "../../errors";
import { applyMask } from "../../core/masks";
import { EXACT, entriesOf, documentOf, serialize } from "../../wire/values";
import type { Call } from "../call";
import { checkRunner } from "./check";
import { checkNew, checkRoles, idOf, type NewDocument, rowOf, secrecyOf, withId } from "./new-document";
import { lookupRunner, ownRows } from "../server/lookups";
import { DECODING, pick } from "../options";
import { untilUnchanged } from "../transaction/retry";
import { project } from "./returned";
import { asRead } from "../guard";
import { stampedNew } from "./stamps";
import { inOwnTransaction } from "../transaction/own";
import { clashOf, holding, requireTrial } from "./trial";
import { type Arguments, changed, type Write } from "./write";
import type { Outcome } from "./write-one";
import { execute, type Server } from "../server/execute";

export function insertInstead(write: Write): Promise<Outcome> {
  const { call, request, progress } = write;
  return holding(call, progress, async (hold) => {
    const answer = checkRunner(call);
    const run: RunWanted = async (wanted) => {
      if (!("upsert" in wanted)) return answer(wanted);
      await requireTrial(call, wanted.doubt);
      if (request.inTransaction && !call.inOwnTransaction) hold();
      return serversUpsert(write, wanted.upsert);
    };
    return insertChecked(write, await untilUnchanged(call, () => upserted(write, run)));
  });
}

/** The document that the server would insert, by the core's account. */
export async function upserted(
  { call, change, request, encoder }: Arguments & { call: Call },
  run: RunWanted,
): Promise<NewDocument> {
  const asGiven = { ...request, update: change.unstamped?.text ?? request.update };
  const { reply } = await call.guard.core.callWithDatabase("upserted", asGiven, run, { encoder, storedAs: EXACT });
  // The server makes this `_id`, and knows no `pkFactory`.
  return { ...withId(stampedNew(call, reply), idOf(reply), () => new ObjectId()), defaults: change.defaults };
}

/** What a schema or a validator sees of an upserted document. */
export function asUpserted({ guard }: Call): (document: Document) => Document {
  return (document) => asRead(guard, serialize(document));
}

/** Lets the server upsert, reads the document, and takes it back: it may not be there while its targets are looked up. */
async function serversUpsert(write: Write, filter: Document): Promise<Uint8Array> {
  const { call, request, sender } = write;
  const attempt = async (inner: Call): Promise<Uint8Array> => {
    const made = { _id: { $eq: await sender.within(inner).upsert(filter, write.change.unstamped?.update) } };
    const document = await ownRows(call.guard, [{ $match: made }], inner.checkOptions());
    if (inner === call) await takeBack(call, document);
    return document;
  };
  try {
    return await (request.inTransaction ? attempt(call) : inOwnTransaction(call, attempt));
  } catch (error) {
    const clash = clashOf(error);
    if (!clash) throw error;
    // Only a user who could insert a document with that key may learn that it is taken.
    const outside = call.outside();
    const answer = checkRunner(outside);
    const run: RunWanted = async (wanted) => ("upsert" in wanted ? clash : answer(wanted));
    await checkRoles(outside, [await upserted({ call, ...changed(write, { trial: "clashed" }) }, run)]);
    throw error;
  }
}

/** By all that it holds, since on a sharded cluster another document can have its `_id`. */
async function takeBack(call: Call, stored: Uint8Array): Promise<void> {
  const { guard } = call;
  const document = guard.core.call("spellOut", {}, { rows: stored, storedAs: EXACT });
  const filter: Document = { _id: { $eq: idOf(document) }, $expr: { $eq: ["$$ROOT", { $literal: document }] } };
  const isAlone = Buffer.from(stored).readInt32LE() === stored.length;
  const remove = ({ collection }: Server): Promise<DeleteResult> =>
    collection.deleteOne(filter, call.statementOptions());
  if (!isAlone || Number((await execute(guard, remove)).deletedCount) !== 1)
    throw new RolepipeError("WRITE_CONFLICT", "the upserted document cannot be told from another with its _id");
}

async function insertChecked(write: Write, fresh: NewDocument): Promise<Outcome> {
  const { call, change, progress } = write;
  await checkNew(call, [fresh], asUpserted(call));
  // Made first, so that a projection that fails writes nothing, and a later write does not show.
  const value = change.returns === "after" ? await returned(write, fresh) : null;
  // Otherwise the driver would replace an `_id` of null.
  const options = { ...call.statementOptions(), forceServerObjectId: true };
  const insert = ({ collection }: Server): Promise<unknown> => collection.insertOne(fresh.document, options);
  await progress.sending([fresh.id], () => execute(call.guard, insert, [{ secrecy: secrecyOf(call, fresh) }]));
  return { matched: 0, modified: 0, upserted: { id: upsertedId(write, fresh) }, value };
}

async function returned(write: Write, fresh: NewDocument): Promise<Document | null> {
  const { call, plan } = write;
  const lookups = lookupRunner(call.guard, () => call.checkOptions());
  const { user, encoder } = call.payload;
  const { reply: mask } = await call.guard.core.callWithDatabase("maskOfNew", user, lookups, {
    encoder,
    rows: rowOf(call, fresh),
  });
  if (!mask) return null;
  const stored = documentOf([["_id", fresh.id], ...entriesOf(fresh.document).filter(([name]) => name !== "_id")]);
  const projection = plan.projection!;
  const document = "stages" in projection ? BSON.deserialize(serialize(stored), EXACT) : decoded(write, stored);
  return project(call, projection, applyMask(document, mask));
}

export function upsertedId(write: Write, { id }: NewDocument): unknown {
  return decoded(write, { id }).id;
}

/** As the driver would read it from a reply. */
function decoded({ call }: Write, document: Document): Document {
  const options = { ...pick(call.guard.collection.bsonOptions, DECODING), ...pick(call.options, DECODING) };
  return call.guard.driver.own(BSON.deserialize(serialize(document), options as BSON.DeserializeOptions));
}
