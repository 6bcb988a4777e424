// A collection's indexes, by which the core chooses among plans. They are only a hint: a stale list can cost time, and
// never changes a result.

import type { Db, Document } from "mongodb";
import { Encoder, Mode, NO_TEXT } from "../wire/encode";
import type { Call } from "./call";
import { pick } from "./options";

const KEPT_MS = 60_000;
/** An app can have a database for each tenant. */
const MOST_LISTS = 10_000;
const CANNOT_BE_ASKED = "null";
const FLAGS = ["unique", "sparse", "hidden", "collation"];

const lists = new WeakMap<Db["client"], Map<string, { text: string; until: number }>>();

/** As wire text, which is that of `undefined` where the server should be asked. A transaction allows no asking. */
export function knownIndexes({ guard, inTransaction }: Call, mayAsk = true): string {
  const known = lists.get(guard.db.client)?.get(guard.collection.namespace);
  if (inTransaction || !mayAsk) return known?.text ?? CANNOT_BE_ASKED;
  return known && known.until > performance.now() ? known.text : NO_TEXT;
}

export async function listIndexes(call: Call): Promise<string> {
  const { db, collection } = call.guard;
  const options = {
    readPreference: collection.readPreference,
    ...pick(call.readOptions(), ["readPreference", "timeoutMS", "signal"]),
  };
  const reading = db.command(
    { listIndexes: collection.collectionName },
    { ...options, raw: false, promoteValues: true },
  );
  // The user may lack the privilege, or the collection may be a server-side view. The read itself reports any other fault.
  const text = await reading.then(textOf, () => CANNOT_BE_ASKED);
  const all = lists.get(db.client) ?? new Map();
  if (all.size >= MOST_LISTS) all.clear();
  lists.set(db.client, all.set(collection.namespace, { text, until: performance.now() + KEPT_MS }));
  return text;
}

function textOf({ cursor }: Document): string {
  const brief = (index: Document): Document => ({
    key: index.key,
    partialOn: Object.keys(index.partialFilterExpression ?? {}),
    ...Object.fromEntries(FLAGS.filter((name) => index[name]).map((name) => [name, true])),
  });
  return new Encoder().encode((cursor.firstBatch as Document[]).map(brief), Mode.Syntax);
}
