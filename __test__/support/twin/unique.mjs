// Writes under a unique index on `a`, where the order of the documents decides whether two values meet.
import { decimal, KEY, shuffled } from "./values.mjs";

export function uniqueCase(r) {
  // Past 255, the order of numbers is not that of their bytes.
  const first = r.pick([1, 254]);
  const rising = [0, 1, 2, 3, 4];
  const order = () => r.pick([rising, rising, rising.toReversed(), shuffled(r, rising)]);
  const [ids, values] = [order(), order()];
  const documents = rising.map((at) => ({ _id: first + ids[at], ...KEY, a: first + values[at], b: r.int(0, 3) }));
  const a = first + r.int(3, 6);
  // No filter of an updateMany names an indexed field, so the server goes in the order of insertion.
  const shift = () => ["updateMany", r.pick([{}, {}, { b: { $gt: 0 } }]), { $inc: { a: r.pick([1, -1, -1, 5]) } }];
  const [method, filter, change, options] = r.one(
    shift,
    shift,
    shift,
    () => ["updateMany", {}, r.pick([{ $set: { a } }, { $unset: { a: "" } }, { $mul: { a: -1 } }])],
    () => [r.pick(["updateOne", "findOneAndUpdate"]), { _id: first }, { $set: { a } }],
    () => ["findOneAndUpdate", { _id: first }, { $set: { a } }, { projection: { twice: { $add: ["$a", "$a"] } } }],
    () => ["updateOne", { _id: first }, { $inc: { a: decimal("1") } }],
    () => ["replaceOne", { _id: first + r.pick([0, 9]) }, { ...KEY, a }, { upsert: true }],
    () => ["updateOne", r.pick([{ b: 9 }, { _id: first, b: 9 }]), { $set: { a, ...KEY } }, { upsert: true }],
  );
  return { documents, method, filter, change, options, isUnique: true };
}
