// The insert that an upsert makes when it finds no document. The server's own upsert is never left to stand:
// it would insert a document that nothing has checked.

import { BSON, type Document, ObjectId } from "mongodb";
import type { RunWanted } from "../../core";
import type { Phase, Wanted } from "../../core/protocol";
import { RolepipeError } from "../../errors";
import { documentOf, entriesOf, EXACT, serialize } from "../../wire/values";
import type { Call } from "../call";
import { DECODING, pick } from "../options";
import { executeWrite } from "../server/execute";
import { consult, lookupRunner, ownRows } from "../server/lookups";
import { isOnCluster } from "../server/sharding";
import { HeldTransaction } from "../transaction/callers";
import { dryRun } from "../transaction/own";
import { retry } from "../transaction/retry";
import { checkRunner } from "./check";
import { duplicateIdError, duplicateKeyOf, refuseDuplicate } from "./duplicates";
import { sendInsert } from "./insert";
import { checkNew, checkRoles, idOf, type NewDocument, rowOf, withId } from "./new-document";
import type { Write } from "./request";
import { project } from "./returned";
import { requireTrial } from "./route";
import { stampedNew } from "./stamps";
import { executeChange, type WriteResult } from "./statements";

/** Gives the document that the server would insert, where the core cannot work it out. */
type AskServer = (wanted: Extract<Wanted, { upsert: unknown }>) => Promise<Uint8Array>;

const NEEDS_SERVER = Symbol("only the server can tell what this upsert inserts");

export function upsert(write: Write): Promise<WriteResult> {
  const { call, progress, request } = write;
  return HeldTransaction.holding(call, progress, async (hold) => {
    const askServer: AskServer = async ({ upsert: filter, withoutTrial }) => {
      await requireTrial(call, withoutTrial);
      if (request.isolation === "callersTransaction") hold();
      return serversUpsert(write, filter);
    };
    return insertChecked(write, await retry(call, () => upserted(write, checkRunner(call), askServer)));
  });
}

/** The document that the server would insert. Nothing where only a trial can tell. */
export function predictUpsert(write: Write, lookUp = checkRunner(write.call)): Promise<NewDocument | undefined> {
  return upserted(write, lookUp, () => Promise.reject(NEEDS_SERVER)).catch((error: unknown) =>
    error === NEEDS_SERVER ? undefined : Promise.reject(error),
  );
}

async function upserted(
  write: Write,
  lookUp: RunWanted,
  ask: AskServer,
  phase: Phase = "selected",
): Promise<NewDocument> {
  const { call, encoder, toInsert } = write;
  const request = { write: { ...write.request, change: toInsert!.change }, phase };
  const run: RunWanted = (wanted) => ("upsert" in wanted ? ask(wanted) : lookUp(wanted));
  const { reply } = await consult(call, "upserted", request, run, { encoder, storedAs: EXACT });
  // The server makes this `_id`, and knows no `pkFactory`.
  return { ...withId(stampedNew(call, reply), idOf(reply), () => new ObjectId()), defaults: toInsert!.defaults };
}

/** Lets the server upsert, reads the document, and takes it back: it may not be there while its targets are looked up. */
async function serversUpsert(write: Write, filter: Document): Promise<Uint8Array> {
  const { call, change, request, toInsert } = write;
  const method = change.kind === "replace" ? "replaceOne" : "updateOne";
  const attempt = async (inner: Call): Promise<Uint8Array> => {
    const made = await executeChange({ ...write, call: inner }, ({ collection }, options) =>
      collection[method](filter, toInsert!.update, { ...options, promoteValues: true, upsert: true }),
    );
    const document = await ownRows(inner, [{ $match: { _id: { $eq: made.upsertedId } } }]);
    // Another shard has that `_id`, and nothing says which of the two is the new one.
    if (Buffer.from(document).readInt32LE() < document.length) throw duplicateIdError(call, made.upsertedId);
    if (inner === call) await takeBack(write, document);
    return document;
  };
  try {
    return await (request.isolation === "preconditions" ? dryRun(call, attempt) : attempt(call));
  } catch (error) {
    const duplicateKey = duplicateKeyOf(error);
    if (!duplicateKey) throw error;
    // Only a user who could insert a document with that key may learn that it is taken.
    const outside = call.outside();
    const fresh = await upserted(write, checkRunner(outside), async () => duplicateKey, "duplicateKey");
    await checkRoles(outside, [fresh]);
    throw error;
  }
}

/** By all that it holds, since on a cluster another document can get its `_id` meanwhile. */
async function takeBack({ call, plan }: Write, stored: Uint8Array): Promise<void> {
  const document = call.guard.core.call("spellOut", {}, { rows: stored, storedAs: EXACT });
  const filter: Document = { _id: { $eq: idOf(document) }, $expr: { $eq: ["$$ROOT", { $literal: document }] } };
  const { deletedCount } = await executeWrite(call, plan.redaction, ({ collection }, options) =>
    collection[isOnCluster(call) ? "deleteMany" : "deleteOne"](filter, options),
  );
  if (Number(deletedCount) !== 1)
    throw new RolepipeError("WRITE_CONFLICT", "the upserted document cannot be told from another with its _id");
}

async function insertChecked(write: Write, fresh: NewDocument): Promise<WriteResult> {
  const { call, change, progress } = write;
  await checkNew(call, [fresh]);
  // Made first, so that a projection that fails writes nothing, and a later write does not show.
  const value = change.returns === "after" ? await returned(write, fresh) : null;
  await refuseDuplicate(call, fresh);
  call.options.signal?.throwIfAborted();
  await progress.sending([fresh.id], () => sendInsert(call, fresh));
  return { matched: 0, modified: 0, upserted: { id: upsertedId(call, fresh) }, value };
}

async function returned(write: Write, fresh: NewDocument): Promise<Document | null> {
  const { call, plan } = write;
  const { user, encoder } = call.payload;
  const given = { encoder, rows: rowOf(call, fresh) };
  const { reply: mask } = await consult(call, "maskOfNew", user, lookupRunner(call, "check"), given);
  if (!mask) return null;
  const stored = documentOf([["_id", fresh.id], ...entriesOf(fresh.document).filter(([name]) => name !== "_id")]);
  const projection = plan.projection!;
  const document = projection.kind === "computed" ? BSON.deserialize(serialize(stored), EXACT) : decoded(call, stored);
  return project(call, projection, document, mask);
}

export function upsertedId(call: Call, { id }: NewDocument): unknown {
  return decoded(call, { id }).id;
}

/** As the driver would read it from a reply. */
function decoded(call: Call, document: Document): Document {
  const options = { ...pick(call.guard.collection.bsonOptions, DECODING), ...pick(call.options, DECODING) };
  return call.guard.driver.own(BSON.deserialize(serialize(document), options as BSON.DeserializeOptions));
}
