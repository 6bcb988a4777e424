// Random writes by ann that try to learn of hidden fields inside those that she sees.
import { GUESSES, withHidden } from "./hidden-data.mjs";
import { None, ReadWrite } from "./policies.mjs";
import { ANNS } from "./probing-writes.mjs";

/** `profile` and `members` hide some of their fields, and `card` shows one. */
export const NESTED_FIELDS = {
  "profile.secret": None,
  "profile.notes": None,
  "members.secret": None,
  "members.notes": None,
  card: None,
  "card.name": ReadWrite,
};

const part = (r) => ({ name: r.pick(["a", "b"]) });
const visibleParts = (r) => ({ ...ANNS, profile: part(r), card: part(r), members: r.many(1, 3, () => part(r)) });

/** Gives a function that hides other random data in the same visible documents. */
export function nestedDocuments(r) {
  const visible = r.many(2, 3, (index) => ({ _id: index + 1, ...visibleParts(r) }));
  return (other) =>
    visible.map(({ profile, card, members, ...rest }) => ({
      ...rest,
      profile: withHidden(other, profile),
      card: withHidden(other, card),
      members: members.map((member) => withHidden(other, member)),
    }));
}

const parent = (r) => r.pick(["profile", "card", "members", "members.0"]);
const guess = (r) => r.pick([part(r), { secret: r.pick(GUESSES) }, { secret: { $exists: true } }]);

const condition = (r) =>
  r.one(
    () => ({}),
    () => ({ "members.name": r.pick(["a", "b"]) }),
    () => ({ [parent(r)]: { [r.pick(["$eq", "$ne", "$gt", "$lte"])]: part(r) } }),
    () => ({ [`${parent(r)}.secret`]: r.pick([{ $exists: true }, { $ne: null }, null]) }),
    () => ({ members: { $elemMatch: guess(r) } }),
    () => ({ $expr: { $lt: [{ $bsonSize: r.pick(["$profile", "$card"]) }, 20] } }),
  );

/** An update, and the options that it needs. */
const change = (r) =>
  r.one(
    () => [{ $set: { [`${r.pick(["profile", "card", "members.0", "members.$[]"])}.name`]: r.pick(["a", "b"]) } }],
    () => [{ $set: { "members.$.name": "b" } }],
    () => [{ $set: { [parent(r)]: part(r) } }],
    () => [{ $unset: { [r.pick([parent(r), `${parent(r)}.secret`, `${parent(r)}.name`])]: "" } }],
    () => [{ $rename: r.pick([{ profile: "copy" }, { "profile.secret": "copy" }, { "card.name": "copy" }]) }],
    () => [{ [r.pick(["$push", "$addToSet"])]: { members: part(r) } }],
    () => [{ $push: { members: { $each: [], $sort: r.pick([1, { secret: 1 }, { name: 1 }]) } } }],
    () => [{ $pull: { members: guess(r) } }],
    () => [{ [r.pick(["$min", "$max", "$inc"])]: { [parent(r)]: r.pick([part(r), 1]) } }],
    () => [
      { $set: { "members.$[m].name": "b" } },
      { arrayFilters: [r.pick([{ m: part(r) }, { "m.secret": null }, { "m.name": "a" }])] },
    ],
    () => [[{ $set: { copy: `$${r.pick(["profile", "card", "members", "members.secret"])}` } }]],
    () => [[{ $set: { [r.pick(["profile.name", "card.name", "members.name"])]: "b" } }]],
  );

/** A method's name and its arguments, the last of which is the options. */
export function nestedWrite(r) {
  const [update, options] = change(r);
  const sort = { [r.pick(["profile", "card", "members", "members.secret"])]: r.pick([1, -1]), _id: 1 };
  const byId = { _id: r.int(1, 3), ...condition(r) };
  return r.one(
    () => ["updateOne", byId, update, { ...options }],
    () => ["bulkWrite", [{ updateOne: { filter: byId, update, ...options } }], {}],
    () => ["findOneAndUpdate", condition(r), update, { ...options, sort, returnDocument: "after" }],
    () => ["findOneAndUpdate", condition(r), update, { ...options, sort }],
    () => ["replaceOne", byId, visibleParts(r), {}],
    () => (r.chance(0.3) ? ["findOneAndDelete", condition(r), { sort }] : ["updateMany", byId, update, { ...options }]),
  );
}
