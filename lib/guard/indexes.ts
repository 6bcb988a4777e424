// A collection's indexes. A remembered list helps the core to choose among plans: a stale one can cost time, and never
// changes a result. A hint or a search for text is judged by a fresh one.

import type { Db, Document } from "mongodb";
import { fromCore, QueryError } from "../errors";
import type { TextCheck } from "../protocol";
import { Encoder, Mode, NO_TEXT } from "../wire/encode";
import type { Call } from "./call";
import { pick } from "./options";
import { isServerError } from "./driver";

const KEPT_MS = 60_000;
/** An app can have a database for each tenant. */
const MOST_LISTS = 10_000;
const NO_COLLECTION = 26;
const CANNOT_BE_ASKED = "null";
const PARTS = ["name", "key", "partialFilterExpression", "weights", "language_override"];
const FLAGS = ["unique", "sparse", "hidden", "collation"];

const lists = new WeakMap<Db["client"], Map<string, { text: string; until: number }>>();

/** As wire text, which is that of `undefined` where the server should be asked. A transaction allows no asking. */
export function knownIndexes({ guard, inTransaction }: Call, mayAsk = true): string {
  const known = lists.get(guard.db.client)?.get(guard.collection.namespace);
  if (inTransaction || !mayAsk) return known?.text ?? CANNOT_BE_ASKED;
  return known && known.until > performance.now() ? known.text : NO_TEXT;
}

/** As wire text: all of a collection's indexes, and its text index alone. */
export interface Listing {
  indexes: string;
  textIndex: string;
}

export async function listIndexes(call: Call, readPreference?: "primary"): Promise<Listing> {
  const { db, collection } = call.guard;
  const options = {
    readPreference: collection.readPreference,
    ...pick(call.readOptions(), ["readPreference", "timeoutMS", "signal"]),
    ...(readPreference && { readPreference }),
  };
  const ask = (): Promise<Document> =>
    db.command({ listIndexes: collection.collectionName }, { ...options, raw: false, promoteValues: true });
  // The user may lack the privilege, or the collection may be a server-side view. The read itself reports any other fault.
  const listed: Document[] | undefined = await ask()
    .catch((error: unknown) => (isServerError(error) ? Promise.reject(error) : ask()))
    .then(
      ({ cursor }) => cursor.firstBatch,
      (error) => (Number(error?.code) === NO_COLLECTION ? [] : undefined),
    );
  const indexes = textOf(listed);
  const all = lists.get(db.client) ?? new Map();
  if (all.size >= MOST_LISTS) all.clear();
  const known = { text: listed?.length ? indexes : CANNOT_BE_ASKED, until: performance.now() + KEPT_MS };
  lists.set(db.client, all.set(collection.namespace, known));
  return { indexes, textIndex: textOf(listed?.filter(({ weights }) => weights)) };
}

function textOf(listed: Document[] | undefined): string {
  const brief = (index: Document): Document => ({
    ...pick(index, PARTS),
    ...Object.fromEntries(FLAGS.filter((name) => index[name]).map((name) => [name, true])),
  });
  return listed ? new Encoder().encode(listed.map(brief), Mode.Syntax) : CANNOT_BE_ASKED;
}

/**
 * For a search that has begun on the primary, and whose outcome nobody has seen. Its cursor dies with its index, so
 * the index that is there now is the one that it reads.
 */
export async function requireSameTextIndex(call: Call, { language }: TextCheck, judged: Listing): Promise<void> {
  if ((await listIndexes(call, "primary")).textIndex !== judged.textIndex)
    throw new QueryError("UNSAFE_QUERY", "the text index changed during the search; try again", "filter.$text");
  if (!language) return;
  const [holders, failure] = language;
  const found = await call.guard.collection.aggregate(holders, call.outside().checkOptions()).toArray();
  if (found.length > 0) throw fromCore(failure);
}
