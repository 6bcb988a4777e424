// Makes the plans that choose at run time take every branch on small data, and tells which they took.
import { COLLECTIONS, FIELDS } from "./worlds.mjs";

/** Options for `compile`. */
export const withThresholds = (thresholds) => ({ [Symbol.for("rolepipe.thresholds")]: thresholds });

/** What the policy remembers of earlier calls is in this Map. */
export const withMemory = (memory) => ({ [Symbol.for("rolepipe.memory")]: memory });

/** It remembers anything at all, of every request. */
export const hostileMemory = (r) =>
  Object.assign(new Map([[0, 0]]), { get: () => r.int(0, 2 ** 24) & r.int(0, 2 ** 24) });

export const shrunk = (r) =>
  withThresholds({
    targets: r.pick([0, 0, 0, 1, 3]),
    perDocument: r.int(1, 2),
    spare: r.int(0, 3),
    unlimited: r.pick([1, 2, 6, 20]),
    levels: r.pick([0, 1, 10]),
    gatheredRows: r.pick([2, 1000, 1000]),
  });

/** Which step gave a pipeline its keys, by running it up to each point of choice. Nothing if it has no choice. */
export async function branchOf(collection, pipeline) {
  const chosen = pipeline.findIndex((stage) => stage.$match?.complete);
  if (chosen < 0) return undefined;
  const summary = { $project: { complete: 1, ids: 1 } };
  const rowAt = (end) => collection.aggregate([...pipeline.slice(0, end), summary]).next();
  const first = await rowAt(chosen - 2);
  if (first?.complete !== false) return first?.ids ? "a batch" : "few keys";
  return (await rowAt(chosen)).ids ? "a batch" : "all keys";
}

/**
 * The real database, but with a list of indexes of its own, which no result may depend on. `sent` gets each pipeline, and
 * `beforeLast` runs between the preflights and the read's own.
 */
export function watched(db, indexes, beforeLast = () => {}) {
  const sent = [];
  const collection = (name, options) => {
    const real = db.collection(name, options);
    const aggregate = real.aggregate.bind(real);
    real.aggregate = (pipeline, given) => {
      const cursor = aggregate(pipeline, given);
      sent.push(pipeline);
      const hasNext = cursor.hasNext.bind(cursor);
      return Object.assign(cursor, { hasNext: async () => (await beforeLast(), hasNext()) });
    };
    return real;
  };
  const command = async (given, options) => {
    if (!indexes && !given.hello) throw new Error("not authorized");
    return given.listIndexes ? { cursor: { firstBatch: indexes } } : db.command(given, options);
  };
  // The list is remembered by client.
  const client = { value: Object.create(db.client) };
  return { db: Object.assign(Object.create(db, { client }), { collection, command }), sent };
}

export function someIndexes(r) {
  const key = () => Object.fromEntries(r.many(1, 3, () => [r.pick([...FIELDS, "_id", "d.p"]), r.pick([1, -1])]));
  const onEach = [...FIELDS, "_id"].map((field) => ({ key: { [field]: 1, _id: 1 } }));
  return r.one(
    () => undefined,
    () => onEach,
    () =>
      r.many(0, 3 * COLLECTIONS.length, () => ({
        key: key(),
        unique: r.chance(0.2),
        partialFilterExpression: r.chance(0.2) ? key() : undefined,
      })),
  );
}

/** Which step gave a guarded read its keys, by the pipelines that it sent. Nothing if it sent no preflight. */
export async function guardedBranchOf(collection, sent) {
  const isOfBatch = (stage) => stage.$replaceWith?.$cond?.some((row) => row.lists || row.rolepipeGaveUp);
  const preflights = sent.filter((pipeline) => pipeline.some((stage) => isOfBatch(stage) || stage.$replaceWith?.lists));
  const last = sent[preflights.length];
  if (preflights.length === 0) return undefined;
  if (!last) return JSON.stringify(sent.at(-1)).includes("GaveUp") ? "preflight and read" : "nothing to send";
  if (!last[3]?.$lookup || last[1].$limit !== 1)
    return preflights.at(-1).some(isOfBatch) ? "preflight of a batch" : "preflight of keys";
  return `after preflights, ${(await branchOf(collection, last)) ?? "all keys"}`;
}
