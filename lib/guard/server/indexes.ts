// A collection's indexes. A remembered list helps the core to choose among plans: a stale one can cost time, and never
// changes a result. A hint or a search for text is judged by a fresh one.

import type { Db, Document } from "mongodb";
import { fromCore, QueryError } from "../../errors";
import type { TextCheck } from "../../core/protocol";
import { Encoder, Mode, NO_TEXT } from "../../wire/encode";
import type { Call } from "../call";
import { type Options, pick } from "../options";
import { hasCode } from "./codes";
import { aggregate, execute, retryingOutages } from "./execute";

const KEPT_MS = 60_000;
/** An app can have a database for each tenant. */
const MOST_LISTS = 10_000;
/** The user lacks the privilege, the collection is a server-side view, or the Stable API has no such command. */
const LASTING_REFUSALS = [
  "Unauthorized",
  "CommandNotSupportedOnView",
  "CommandNotSupported",
  "APIStrictError",
] as const;
const CANNOT_BE_ASKED = "null";
const PARTS = ["name", "key", "partialFilterExpression", "weights", "language_override"];
const FLAGS = ["unique", "sparse", "hidden", "collation"];

const lists = new WeakMap<Db["client"], Map<string, { text: string; until: number }>>();

/** The cached list as wire text, or `NO_TEXT` if it must be fetched. A transaction cannot fetch it. */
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
  const { guard } = call;
  const { collectionName, namespace } = guard.collection;
  // Never in a transaction, which allows no such command.
  const optionsFrom = (inherited: Options): Options => ({
    readPreference: guard.collection.readPreference,
    ...pick(inherited, ["readPreference", "timeoutMS", "signal"]),
    ...(readPreference && { readPreference }),
    ...(call.transactions && { session: call.outside().options.session }),
    raw: false,
    promoteValues: true,
  });
  const ask = (): Promise<Document> =>
    execute(call, "read", ({ db }, options) =>
      db.command({ listIndexes: collectionName, ...pick(options, ["comment"]) }, optionsFrom(options)),
    );
  let listed: Document[] | undefined;
  try {
    listed = (await retryingOutages(ask, 2)).cursor.firstBatch;
  } catch (error) {
    call.options.signal?.throwIfAborted();
    if (hasCode(error, "NamespaceNotFound")) listed = [];
    // Any other fault is this call's own, and the read itself reports it if it lasts.
    else if (!hasCode(error, ...LASTING_REFUSALS)) return { indexes: CANNOT_BE_ASKED, textIndex: CANNOT_BE_ASKED };
  }
  const indexes = textOf(listed);
  const all = lists.get(guard.db.client) ?? new Map();
  if (all.size >= MOST_LISTS) all.clear();
  const known = { text: listed?.length ? indexes : CANNOT_BE_ASKED, until: performance.now() + KEPT_MS };
  lists.set(guard.db.client, all.set(namespace, known));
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
  const found = await aggregate(call.outside(), "check", holders).toArray();
  if (found.length > 0) throw fromCore(failure);
}
