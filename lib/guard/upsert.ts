// The insert that an upsert makes when it finds no document. The server's own upsert is never left to stand:
// it would insert a document that nothing has checked.

import { BSON, type Document, ObjectId } from "mongodb";
import { applyPaths } from "../paths";
import { EXACT, entriesOf, documentOf, serialize } from "../wire/values";
import { checkNew, idOf, type NewDocument, rowOf, withId } from "./insert";
import { lookupRunner } from "./lookups";
import { DECODING, pick } from "./options";
import { checkRunner } from "./rehearsal";
import { untilUnchanged } from "./retry";
import { project } from "./returned";
import { asRead } from "./guard";
import type { Write } from "./write";
import type { Outcome } from "./write-one";

export async function insertInstead(write: Write): Promise<Outcome> {
  const { call, change, request, encoder, sender, progress } = write;
  const { core, collection } = call.guard;
  const { reply: document } = await untilUnchanged(() =>
    core.callWithDatabase("upserted", request, checkRunner(call, sender), { encoder, storedAs: EXACT }),
  );
  // The server makes this `_id`, and knows no `pkFactory`.
  const fresh = withId(document, idOf(document), () => new ObjectId());
  const shown = (one: Document): Document => asRead(call.guard, serialize(one));
  await checkNew(call, [fresh], shown);
  // Made first, so that a projection that fails writes nothing, and a later write does not show.
  const value = change.returns === "after" ? await returned(write, fresh) : null;
  // Otherwise the driver would replace an `_id` of null.
  const options = { ...call.statementOptions(), forceServerObjectId: true };
  await progress.sending([fresh.id], () => collection.insertOne(fresh.document, options));
  return { matched: 0, modified: 0, upserted: { id: decoded(write, { id: fresh.id }).id }, value };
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
  return project(call, projection, applyPaths(document, mask));
}

/** As the driver would read it from a reply. */
function decoded({ call }: Write, document: Document): Document {
  const options = { ...pick(call.guard.collection.bsonOptions, DECODING), ...pick(call.options, DECODING) };
  return BSON.deserialize(serialize(document), options as BSON.DeserializeOptions);
}
