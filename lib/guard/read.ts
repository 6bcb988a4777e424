import { type AggregationCursor, BSON, type Document } from "mongodb";
import type { AccessExplanation, FindQuery } from "../../index";
import type { Asker } from "../core";
import { QueryError } from "../errors";
import type { AccessFilter, ReadRequest } from "../protocol";
import { queryText } from "../query";
import { Encoder, Mode } from "../wire/encode";
import { MOST_BSON_BYTES } from "../wire/format";
import { rethrowTooLarge } from "../wire/values";
import { Call, type CapturedPayload, captureForRead } from "./call";
import { hasCollation, underCollation } from "./collation";
import { lookupRunner, tooManyKeys } from "./lookups";
import { allowed, type Options } from "./options";
import type { Guard } from "./guard";

/** Room for the rest of the command that an access filter goes into. */
const MOST_FILTER_BYTES = MOST_BSON_BYTES - 64 * 1024;

/** A cursor with its first batch, or nothing where there are no documents. */
export type Opened = Promise<AggregationCursor | undefined>;

/** `plan` makes the pipeline, from a request that has all but the operation's own arguments. */
function open(
  call: Call,
  asker: Asker,
  query: unknown,
  plan: (request: ReadRequest) => Document[],
  more?: Options,
): Opened {
  const { core, collection } = call.guard;
  const { user, encoder } = asker;
  const { strategy, ...given } = call.options;
  const options: Options = { ...given, ...more };
  // Early releases of driver 6 know no signal.
  options.signal?.throwIfAborted();
  const text = queryText(query, encoder);
  if (options.let !== undefined) {
    const own = new Encoder();
    options.let = core.call("variables", { variables: own.encode(options.let, Mode.Syntax) }, { encoder: own });
  }
  return underCollation(
    call,
    () => call.readOptions(),
    async (collated) => {
      const how = encoder.encodeSetting({ strategy, inTransaction: call.inTransaction, collated });
      const pipeline = plan({ user, query: text, options: how });
      await call.giveWay();
      const cursor = collection.aggregate(pipeline, options);
      return (await cursor.hasNext().catch(rethrowTooLarge)) ? cursor : undefined;
    },
  );
}

/** `query` is a find query or an array of stages. */
function openDocuments(call: Call, query: unknown): Opened {
  const { core, isRaw } = call.guard;
  const asker = call.asker();
  return open(
    call,
    asker,
    query,
    (request) => core.plan("pipeline", request, asker.encoder),
    isRaw ? { raw: true } : undefined,
  );
}

export function find(
  guard: Guard,
  payload: CapturedPayload,
  filter: unknown,
  given: unknown,
  changes: FindQuery,
): Opened {
  const { sort, skip, limit, projection, ...options } = allowed("find", given);
  const query = { filter, sort, skip, limit, projection, ...changes };
  // To the driver, a negative limit is that many in one batch.
  if (typeof query.limit === "number") query.limit = Math.abs(query.limit);
  return openDocuments(new Call(guard, options, payload), query);
}

export function aggregate(guard: Guard, payload: CapturedPayload, stages: unknown, given: unknown): Opened {
  if (!Array.isArray(stages)) throw new QueryError("INVALID_QUERY", "expected an array of stages", "pipeline");
  return openDocuments(new Call(guard, allowed("aggregate", given), payload), stages);
}

export async function countDocuments(guard: Guard, filter: unknown, given: unknown): Promise<number> {
  const { skip, limit, ...options } = allowed("countDocuments", given);
  const call = new Call(guard, options, captureForRead(guard));
  const asker = call.asker();
  const cursor = await open(call, asker, { filter, skip, limit }, (request) =>
    guard.core.plan("count", request, asker.encoder),
  );
  return Number((await cursor?.toArray())?.[0]?.n ?? 0);
}

export async function distinct(guard: Guard, key: unknown, filter: unknown, given: unknown): Promise<unknown[]> {
  const call = new Call(guard, allowed("distinct", given), captureForRead(guard));
  const asker = call.asker();
  const text = asker.encoder.encode(key, Mode.Syntax);
  const cursor = await open(call, asker, { filter }, (read) =>
    guard.core.plan("distinct", { read, key: text }, asker.encoder),
  );
  return ((await cursor?.toArray()) ?? []).map((row): unknown => row._id);
}

export async function accessFilter(guard: Guard, action: unknown, given: unknown): Promise<Document> {
  const call = new Call(guard, allowed("accessFilter", given), captureForRead(guard));
  const { user, encoder } = call.asker();
  const text = encoder.encode(action, Mode.Syntax);
  const make = async (isCollated: boolean): Promise<AccessFilter> => {
    const lookups = lookupRunner(guard, () => call.readOptions(), 2 * MOST_FILTER_BYTES);
    return (await guard.core.callWithDatabase("accessFilter", { user, action: text, isCollated }, lookups, { encoder }))
      .reply;
  };
  let { filter, comparesText } = await make(false);
  // Nothing checks this filter when it runs, so a guess will not do.
  if (comparesText && (await hasCollation(call, call.readOptions()))) ({ filter } = await make(true));
  if (BSON.calculateObjectSize(filter) > MOST_FILTER_BYTES) throw tooManyKeys();
  return filter;
}

export async function explainAccess(guard: Guard, id: unknown, given: unknown): Promise<AccessExplanation> {
  const call = new Call(guard, allowed("explainAccess", given), captureForRead(guard));
  const lookups = lookupRunner(guard, () => call.readOptions());
  const { user, encoder } = call.asker();
  const request = { user, id: encoder.encode(id, Mode.Syntax) };
  return (await guard.core.callWithDatabase("explainAccess", request, lookups, { encoder })).reply;
}
