import type { Document } from "mongodb";
import { QueryError } from "../../errors";
import type { AccessFilter, Gives } from "../../core/protocol";
import { queryText } from "../../core/query";
import { Mode } from "../../wire/encode";
import { MOST_BSON_BYTES } from "../../wire/format";
import { sizeOf } from "../../wire/values";
import type { Call } from "../call";
import { checked, DECODING, type Options, pick, SEMANTIC } from "../options";
import { hasCollation, underCollation } from "../server/collation";
import * as server from "../server/execute";
import { consult, lookupRunner, tooManyKeys } from "../server/lookups";
import { sendRead } from "./commands";

const OF_PIPELINE = [...SEMANTIC, ...DECODING, "batchSize", "allowDiskUse", "ignoreUndefined"];
/** Room for the rest of the command that a filter for the caller goes into. */
export const MOST_FILTER_BYTES = MOST_BSON_BYTES - 64 * 1024;

/** A cursor with its first batch, or nothing where there are no documents. */
export type Opened = Promise<server.Results | undefined>;

/** `query` is a find query or an array of stages. `field` is that of a `distinct`. */
function open(call: Call, query: unknown, gives: Gives, field?: unknown): Opened {
  const { user, encoder } = call.boundUser();
  const options = pick(call.options, OF_PIPELINE);
  if (call.guard.isRaw && gives === "documents") options.raw = true;
  // A read that is known to give nothing sends no command.
  call.options.signal?.throwIfAborted();
  const text = queryText(query, encoder, { ignoreUndefined: call.ignoreUndefined });
  const fieldText = encoder.encode(field, Mode.Syntax);
  const run = (pipeline: Document[], more?: Options): server.Results =>
    server.aggregate(call, "read", pipeline, { ...options, ...more });
  return underCollation(call, "read", async (collated) => {
    const { strategy, permitted } = call.options;
    const how = encoder.encodeSetting({ strategy, permitted, inTransaction: call.inTransaction, collated });
    return sendRead(call, { read: { user, query: text, options: how }, gives, field: fieldText }, encoder, run);
  });
}

export function find(call: Call, filter: unknown): Opened {
  const { sort, skip, limit, projection } = call.options;
  // To the driver, a negative limit is that many in one batch.
  const query = { filter, sort, skip, limit: typeof limit === "number" ? Math.abs(limit) : limit, projection };
  return open(call, query, "documents");
}

export function aggregate(call: Call, stages: unknown): Opened {
  if (!Array.isArray(stages)) throw new QueryError("INVALID_QUERY", "expected an array of stages", "pipeline");
  const inCursor = checked(call.options.cursor, ["batchSize"], "a guarded cursor", "options.cursor");
  return open(call.with({ ...inCursor, ...call.options }), stages, "documents");
}

export function countDocuments(call: Call, filter: unknown): Promise<number> {
  return countOf(open(call, { filter, skip: call.options.skip, limit: call.options.limit }, "count"));
}

export function estimatedDocumentCount(call: Call): Promise<number> {
  return countOf(open(call, {}, "estimate"));
}

async function countOf(opened: Opened): Promise<number> {
  return Number((await (await opened)?.toArray())?.[0]?.n ?? 0);
}

export async function distinct(call: Call, key: unknown, filter: unknown): Promise<unknown[]> {
  const cursor = await open(call, { filter }, "distinct", key);
  return ((await cursor?.toArray()) ?? []).map((row): unknown => row._id);
}

export async function accessFilter(call: Call, action: unknown): Promise<Document> {
  const { guard } = call;
  const { user, encoder } = call.boundUser();
  const text = encoder.encode(action, Mode.Syntax);
  const make = async (isCollated: boolean): Promise<AccessFilter> => {
    const lookups = lookupRunner(call, "read", 2 * MOST_FILTER_BYTES);
    return (await consult(call, "accessFilter", { user, action: text, isCollated }, lookups, { encoder })).reply;
  };
  let { filter, comparesText } = await make(false);
  if (guard.isReadOnly && action !== "read") return { _id: { $in: [] } };
  // Nothing checks this filter when it runs, so a guess will not do.
  if (comparesText && (await hasCollation(call, "read"))) ({ filter } = await make(true));
  if (sizeOf(filter) > MOST_FILTER_BYTES) throw tooManyKeys();
  return guard.driver.own(filter);
}
