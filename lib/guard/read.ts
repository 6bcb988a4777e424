import { type AggregationCursor, BSON, type Document } from "mongodb";
import type { AccessExplanation, FindQuery } from "../../index";
import { QueryError } from "../errors";
import type { Request } from "../request";
import { MOST_BSON_BYTES } from "../wire/format";
import { rethrowTooLarge } from "../wire/values";
import { Call, type CapturedPayload, captureForRead } from "./call";
import { hasCollation, underCollation } from "./collation";
import { lookupRunner, tooManyKeys } from "./lookups";
import { allowed } from "./options";
import type { Guard } from "./guard";

/** Room for the rest of the command that an access filter goes into. */
const MOST_FILTER_BYTES = MOST_BSON_BYTES - 64 * 1024;

/** A cursor with its first batch, or nothing where there are no documents. */
export type Opened = Promise<AggregationCursor | undefined>;

function open(call: Call, operation: string, request: Request): Opened {
  const { core, collection, isRaw } = call.guard;
  const { strategy, ...options } = call.options;
  if (isRaw && operation === "pipeline") options.raw = true;
  // Early releases of driver 6 know no signal.
  options.signal?.throwIfAborted();
  if (options.let !== undefined) options.let = core.call("variables", call.request().add("let", options.let));
  return underCollation(
    call,
    () => call.readOptions(),
    async (collated) => {
      const how = { strategy, inTransaction: call.inTransaction, collated };
      const pipeline = core.plan<Document[]>(operation, request.copy().addSetting("options", how));
      await call.giveWay();
      const cursor = collection.aggregate(pipeline, options);
      return (await cursor.hasNext().catch(rethrowTooLarge)) ? cursor : undefined;
    },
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
  const call = new Call(guard, options, payload);
  return open(call, "pipeline", call.request().addQuery(query));
}

export function aggregate(guard: Guard, payload: CapturedPayload, stages: unknown, given: unknown): Opened {
  if (!Array.isArray(stages)) throw new QueryError("INVALID_QUERY", "expected an array of stages", "pipeline");
  const call = new Call(guard, allowed("aggregate", given), payload);
  return open(call, "pipeline", call.request().addQuery(stages));
}

export async function countDocuments(guard: Guard, filter: unknown, given: unknown): Promise<number> {
  const { skip, limit, ...options } = allowed("countDocuments", given);
  const call = new Call(guard, options, captureForRead(guard));
  const cursor = await open(call, "count", call.request().addQuery({ filter, skip, limit }));
  return Number((await cursor?.toArray())?.[0]?.n ?? 0);
}

export async function distinct(guard: Guard, key: unknown, filter: unknown, given: unknown): Promise<unknown[]> {
  const call = new Call(guard, allowed("distinct", given), captureForRead(guard));
  const cursor = await open(call, "distinct", call.request().add("key", key).addQuery({ filter }));
  return ((await cursor?.toArray()) ?? []).map((row): unknown => row._id);
}

export async function accessFilter(guard: Guard, action: unknown, given: unknown): Promise<Document> {
  const call = new Call(guard, allowed("accessFilter", given), captureForRead(guard));
  const make = async (collated: boolean): Promise<{ filter: Document; comparesText: boolean }> => {
    const request = call.request().add("action", action).addSetting("collated", collated);
    const lookups = lookupRunner(guard, () => call.readOptions(), 2 * MOST_FILTER_BYTES);
    return (await guard.core.callWithLookups<Awaited<ReturnType<typeof make>>>("accessFilter", request, lookups))
      .result;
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
  return (await guard.core.callWithLookups<AccessExplanation>("explain", call.request().add("id", id), lookups)).result;
}
