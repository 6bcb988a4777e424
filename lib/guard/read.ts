import { type AggregationCursor, BSON, type Document } from "mongodb";
import type { AccessExplanation, FindQuery, PipelineOptions } from "../../index";
import { MOST_BSON_BYTES } from "../wire/format";
import { allowed, type Options } from "./options";
import { inTransaction, lookupRunner, type Target, tooManyKeys } from "./target";

/** Room for the rest of the command that an access filter goes into. */
const MOST_FILTER_BYTES = MOST_BSON_BYTES - 64 * 1024;

function run(
  target: Target,
  { strategy, ...options }: Options,
  plan: (how: PipelineOptions) => Document[],
): AggregationCursor {
  const { core, rules, payload } = target;
  // Early releases of driver 6 know no signal.
  options.signal?.throwIfAborted();
  if (options.let !== undefined)
    options.let = core.call("variables", core.request(rules, payload).add("let", options.let));
  return target.collection.aggregate(plan({ strategy, inTransaction: inTransaction(options) }), options);
}

/** `query` is a find query or an array of stages. */
export function read(target: Target, query: unknown, options: Options): AggregationCursor {
  return run(target, options, (how) => target.core.pipeline(target.rules, target.payload, query, how));
}

export function find(target: Target, filter: unknown, given: unknown, changes: FindQuery): AggregationCursor {
  const { sort, skip, limit, projection, ...options } = allowed("find", given);
  const query = { filter, sort, skip, limit, projection, ...changes };
  // To the driver, a negative limit is that many in one batch.
  if (typeof query.limit === "number") query.limit = Math.abs(query.limit);
  return read(target, query, options);
}

export async function countDocuments(target: Target, filter: unknown, given: unknown): Promise<number> {
  const { skip, limit, ...options } = allowed("countDocuments", given);
  const request = target.core.request(target.rules, target.payload).addQuery({ filter, skip, limit });
  const [row] = await run(target, options, (how) =>
    target.core.plan("count", request.addSetting("options", how)),
  ).toArray();
  return Number(row?.n ?? 0);
}

export async function distinct(target: Target, key: unknown, filter: unknown, given: unknown): Promise<unknown[]> {
  const request = target.core.request(target.rules, target.payload).add("key", key).addQuery({ filter });
  const cursor = run(target, allowed("distinct", given), (how) =>
    target.core.plan("distinct", request.addSetting("options", how)),
  );
  return (await cursor.toArray()).map((row): unknown => row._id);
}

export async function accessFilter(
  { core, rules, db, payload }: Target,
  action: unknown,
  given: unknown,
): Promise<Document> {
  const lookups = lookupRunner(db, allowed("accessFilter", given), 2 * MOST_FILTER_BYTES);
  const filter = await core.callWithLookups<Document>(
    "accessFilter",
    core.request(rules, payload).add("action", action),
    lookups,
  );
  if (BSON.calculateObjectSize(filter) > MOST_FILTER_BYTES) throw tooManyKeys();
  return filter;
}

export async function explainAccess(
  { core, rules, db, payload }: Target,
  id: unknown,
  given: unknown,
): Promise<AccessExplanation> {
  const lookups = lookupRunner(db, allowed("explainAccess", given));
  return core.callWithLookups("explain", core.request(rules, payload).add("id", id), lookups);
}
