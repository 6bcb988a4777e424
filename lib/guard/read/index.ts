import type { Document } from "mongodb";
import { QueryError } from "../../errors";
import type { AccessFilter, Gives } from "../../core/protocol";
import { queryText } from "../../core/query";
import { Mode } from "../../wire/encode";
import { MOST_BSON_BYTES } from "../../wire/format";
import { sizeOf } from "../../wire/values";
import { Call, type CapturedPayload, captureForRead } from "../call";
import { hasCollation, underCollation } from "../server/collation";
import { lookupRunner, tooManyKeys } from "../server/lookups";
import { allowed, checked, type Options } from "../options";
import type { Results } from "../server/results";
import { sendRead } from "./commands";
import type { Guard } from "../guard";
import * as server from "../server/execute";

/** Room for the rest of the command that an access filter goes into. */
const MOST_FILTER_BYTES = MOST_BSON_BYTES - 64 * 1024;

/** A cursor with its first batch, or nothing where there are no documents. */
export type Opened = Promise<Results | undefined>;

/** `query` is a find query or an array of stages. `field` is that of a `distinct`. */
function open(call: Call, query: unknown, gives: Gives, field?: unknown): Opened {
  const { guard } = call;
  const { user, encoder } = call.boundUser();
  const { strategy, hint: _, prefilter: __, ...given } = call.options;
  const options: Options = guard.isRaw && gives === "documents" ? { ...given, raw: true } : given;
  // Early releases of driver 6 know no signal.
  options.signal?.throwIfAborted();
  const text = queryText(query, encoder, { ignoreUndefined: call.ignoreUndefined });
  const fieldText = encoder.encode(field, Mode.Syntax);
  const run = (pipeline: Document[], more?: Options): Results =>
    server.aggregate(guard, pipeline, { ...options, ...more, ...call.timeLimit() });
  return underCollation(
    call,
    () => call.readOptions(),
    async (collated) => {
      const how = encoder.encodeSetting({ strategy, inTransaction: call.inTransaction, collated });
      const asked = { read: { user, query: text, options: how }, gives, field: fieldText };
      return sendRead(call, asked, encoder, run);
    },
  );
}

/** `given` are the options, with what the cursor's methods have set. */
export function find(guard: Guard, payload: CapturedPayload, filter: unknown, given: unknown): Opened {
  const { sort, skip, limit, projection, ...options } = allowed("find", given);
  // To the driver, a negative limit is that many in one batch.
  const query = { filter, sort, skip, limit: typeof limit === "number" ? Math.abs(limit) : limit, projection };
  return open(Call.of(guard, options, payload), query, "documents");
}

export function aggregate(guard: Guard, payload: CapturedPayload, stages: unknown, given: unknown): Opened {
  if (!Array.isArray(stages)) throw new QueryError("INVALID_QUERY", "expected an array of stages", "pipeline");
  const { cursor, ...options } = allowed("aggregate", given);
  const inCursor = checked(cursor, ["batchSize"], "a guarded cursor", "options.cursor");
  return open(Call.of(guard, { ...inCursor, ...options }, payload), stages, "documents");
}

export async function countDocuments(
  guard: Guard,
  filter: unknown,
  given: unknown,
  payload?: CapturedPayload,
): Promise<number> {
  const { skip, limit, ...options } = allowed("countDocuments", given);
  return countOf(open(Call.of(guard, options, payload ?? captureForRead(guard)), { filter, skip, limit }, "count"));
}

export async function estimatedDocumentCount(guard: Guard, given: unknown): Promise<number> {
  return countOf(open(Call.of(guard, allowed("estimatedDocumentCount", given), captureForRead(guard)), {}, "estimate"));
}

async function countOf(opened: Opened): Promise<number> {
  return Number((await (await opened)?.toArray())?.[0]?.n ?? 0);
}

export async function distinct(guard: Guard, key: unknown, filter: unknown, given: unknown): Promise<unknown[]> {
  const call = Call.of(guard, allowed("distinct", given), captureForRead(guard));
  const cursor = await open(call, { filter }, "distinct", key);
  return ((await cursor?.toArray()) ?? []).map((row): unknown => row._id);
}

export async function accessFilter(guard: Guard, action: unknown, given: unknown): Promise<Document> {
  const call = Call.of(guard, allowed("accessFilter", given), captureForRead(guard));
  const { user, encoder } = call.boundUser();
  const text = encoder.encode(action, Mode.Syntax);
  const make = async (isCollated: boolean): Promise<AccessFilter> => {
    const lookups = lookupRunner(guard, () => call.readOptions(), 2 * MOST_FILTER_BYTES);
    return (await guard.core.callWithDatabase("accessFilter", { user, action: text, isCollated }, lookups, { encoder }))
      .reply;
  };
  let { filter, comparesText } = await make(false);
  // Nothing checks this filter when it runs, so a guess will not do.
  if (comparesText && (await hasCollation(call, call.readOptions()))) ({ filter } = await make(true));
  if (sizeOf(filter) > MOST_FILTER_BYTES) throw tooManyKeys();
  return guard.driver.own(filter);
}
