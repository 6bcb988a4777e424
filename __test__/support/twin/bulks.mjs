// Random lists for `bulkWrite`. Few `_id`s are in play, so that operations meet what earlier ones have done.
import { pipeline } from "./pipelines.mjs";
import { update } from "./updates.mjs";
import { body, documents, KEY } from "./values.mjs";

export function bulkCase(r, ordered = r.chance(0.5)) {
  const isUnique = r.chance(0.3);
  const byId = () => ({ _id: r.int(1, 6), ...KEY, ...r.pick([{}, { n: { $gte: 1 } }]) });
  const one = () => (r.chance(0.6) ? { _id: r.int(1, 6) } : byId());
  const whole = () => (isUnique ? { ...KEY, a: r.int(1, 6) } : body(r));
  // An updateMany that fails part-way leaves what it has done, where the guard leaves nothing.
  const harmless = () => r.pick([{ $set: { z: r.int(0, 1) } }, { $unset: { b: "" } }, [{ $set: { z: "$n" } }]]);
  const change = () =>
    isUnique
      ? { $set: { a: r.int(1, 6) } }
      : r.one(
          () => update(r),
          () => pipeline(r),
          harmless,
        );
  const operation = () =>
    r.one(
      () => ({ insertOne: { document: { _id: r.int(3, 9), ...whole() } } }),
      () => ({ updateOne: { filter: one(), update: change() } }),
      () => ({ updateOne: { filter: { _id: r.int(1, 3) }, update: [{ $set: { z: { $toInt: "$b" } } }] } }),
      () => ({ updateOne: { filter: byId(), update: change(), upsert: true } }),
      () => ({ updateOne: { filter: { _id: r.int(1, 9) }, update: { $set: { ...KEY, z: 1 } }, upsert: true } }),
      () => ({ replaceOne: { filter: one(), replacement: whole(), upsert: r.chance(0.3) } }),
      () => ({ updateMany: { filter: r.pick([{}, { z: 1 }, one()]), update: harmless() } }),
      () => (r.chance(0.8) ? { deleteOne: { filter: one() } } : { deleteMany: { filter: { z: 1 } } }),
    );
  const start = isUnique ? [1, 2, 3].map((_id) => ({ _id, ...KEY, a: _id })) : documents(r);
  const options = { ordered, let: { given: 1 } };
  return { documents: start, method: "bulkWrite", filter: r.many(1, 8, operation), options, isUnique };
}
