// The course of an update, a replacement or a delete, upserts included.

import type { Document } from "mongodb";
import { EXACT, serialize } from "../wire/values";
import { checkNew, newDocument } from "./insert";
import { DECODING, pick, statementOptions } from "./options";
import { read } from "./read";
import { asRead, checkOptions, inTransaction, type Target } from "./target";
import { Write, type WriteCall } from "./write";
import { writeMany } from "./write-many";
import { type Outcome, writeOne } from "./write-one";

const DUPLICATE_KEY = 11000;

export async function modify(target: Target, call: WriteCall): Promise<Outcome> {
  const write = Write.prepare(target, call);
  const outcome = await writeExisting(write);
  if (outcome.matched > 0 || call.options.upsert !== true) return outcome;
  try {
    return await insertInstead(write);
  } catch (error) {
    if ((error as { code?: unknown }).code !== DUPLICATE_KEY || inTransaction(call.options)) throw error;
    // A concurrent upsert may have just made the document. An invisible one still matches nothing.
    const second = await writeExisting(write);
    if (second.matched === 0) throw error;
    return second;
  }
}

async function writeExisting(write: Write): Promise<Outcome> {
  const { direct, select } = write.plan;
  if (direct) {
    const counts = await write.send(direct);
    if (counts.matched > 0 || !select) return counts;
  }
  return write.call.many ? writeMany(write) : writeOne(write);
}

/** The server's own upsert is never used: it would insert a document that nothing has checked. */
async function insertInstead({ target, request, call }: Write): Promise<Outcome> {
  const { options } = call;
  const shown = (document: Document): Document => asRead(target, serialize(document));
  const fresh = newDocument(target, target.core.call("upserted", request, EXACT), "update", options);
  await checkNew(target, [fresh], options, shown);
  await target.collection.insertOne(fresh.document, statementOptions(options));
  const { _id } = shown({ _id: fresh.document._id });
  const outcome = { matched: 0, modified: 0, upserted: { id: _id } };
  if (call.returns !== "after") return outcome;
  const query: Document = { filter: { _id: { $eq: fresh.document._id } }, ...pick(options, ["projection"]) };
  const [value] = await read(target, query, { ...checkOptions(options), ...pick(options, DECODING) }).toArray();
  return { ...outcome, value: value ?? null };
}
