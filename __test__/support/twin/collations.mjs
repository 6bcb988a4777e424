// Reads and writes with a `collation` of their own, on strings that differ only in case. So do the `_id`s.
import { KEY } from "./values.mjs";

const WORDS = ["x", "X", "y", "Y", "é"];
const COLLATIONS = [{ locale: "en", strength: 2 }, { locale: "en", strength: 1 }, { locale: "simple" }];

export function collationCase(r) {
  const word = () => r.pick(WORDS);
  const documents = ["a", "A", "b"].map((_id, n) => ({ _id, ...KEY, n, b: word(), tags: r.many(0, 3, word) }));
  const change = r.pick([
    { $inc: { n: 5 } },
    { [r.pick(["$pull", "$addToSet"])]: { tags: word() } },
    { $max: { b: word() } },
    { $push: { tags: { $each: [word()], $sort: 1 } } },
    [{ $set: { z: { $eq: ["$b", word()] } } }],
  ]);
  const filter = r.pick([{ b: word() }, { _id: "a" }, { tags: word() }, { b: { $gte: word() } }, { _id: "a", n: 1 }]);
  const sort = { b: r.pick([1, -1]), n: 1 };
  const write = r.pick([
    { method: "updateMany", change },
    { method: "updateMany", filter: { tags: word() }, change: { $set: { "tags.$": "z" } } },
    { method: "updateMany", change: { $set: { "tags.$[e]": "z" } }, options: { arrayFilters: [{ e: word() }] } },
    { method: "findOneAndUpdate", change, options: { sort, returnDocument: "after" } },
    { method: "findOneAndReplace", change: { ...KEY, b: "z" }, options: { sort } },
    { method: "findOneAndDelete", options: { sort, projection: { tags: { $elemMatch: { $eq: word() } } } } },
    { method: "deleteMany" },
    { method: "find", options: { sort, limit: 2 } },
  ]);
  return { documents, filter, ...write, options: { ...write.options, collation: r.pick(COLLATIONS) } };
}
