// One `updateMany` of several documents that grant the user's role: none may rest on another that the same write takes away.
import assert from "node:assert/strict";
import { test } from "node:test";
import { compile } from "rolepipe";
import { load, refusedIn, stored, testDatabase } from "../support/database.mjs";
import { ann, ReadWrite } from "../support/policies.mjs";
import { seeded, seeds } from "../support/random.mjs";

const { db } = await testDatabase({ w: 1 });
const guarded = (...access) => compile({ rows: { access } }).guard(db, ann).collection("rows");
const roleOf = (rank) => ({
  role: rank,
  collection: { target: "rows", targetFilter: { user: "%%user.id", rank }, targetField: "org", localField: "org" },
  document: ReadWrite,
});
const row = (_id, rank = "admin", user = "ann") => ({ _id, org: 1, user, rank });
const demote = { $set: { rank: "guest" } };
const ranks = async () => (await stored(db, "rows")).map(({ rank }) => rank);

test("two admin rows are not demoted on the strength of each other", async () => {
  const rows = guarded(roleOf("admin"));
  await load(db, { rows: [row(1), row(2), row(3, "admin", "ben")] });
  for (const update of [demote, [demote], { $set: { user: "ben" } }, { $currentDate: { rank: true } }])
    await refusedIn(db, "rows", () => rows.updateMany({ user: "ann" }, update));
  await refusedIn(db, "rows", () => rows.bulkWrite([{ updateMany: { filter: {}, update: demote } }]));
  await rows.updateMany({}, [{ $set: { rank: { $cond: [{ $eq: ["$_id", 2] }, "admin", "guest"] } } }]);
  assert.deepEqual(await ranks(), ["guest", "admin", "guest"]);
});

test("nor are two rows that give different roles", async () => {
  await load(db, { rows: [row(1), row(2, "owner")] });
  await refusedIn(db, "rows", () => guarded(roleOf("owner"), roleOf("admin")).updateMany({}, demote));
  await guarded({ ...roleOf("owner"), after: {} }, roleOf("admin")).updateMany({}, demote);
  assert.deepEqual(await ranks(), ["guest", "guest"]);
});

test("nor two that are checked in different batches, as the caller's collation and variables choose them", async () => {
  const rows = guarded(roleOf("admin"));
  const between = Array.from({ length: 1000 }, (_, index) => row(index + 2, "member", "ben"));
  await load(db, { rows: [row(1), ...between, row(2000)] });
  const options = { let: { spared: "CY" }, hint: { _id: 1 } };
  await refusedIn(db, "rows", () => rows.updateMany({ $expr: { $ne: ["$user", "$$spared"] } }, demote, options));
  const collation = { locale: "en", strength: 1 };
  await refusedIn(db, "rows", () => rows.updateMany({ user: { $in: ["ANN", "BEN"] } }, demote, { collation }));
  assert.equal((await rows.updateMany({ _id: { $lt: 2000 } }, demote)).modifiedCount, 1001);
});

const heir = {
  role: "heir",
  collection: {
    target: "rows",
    targetFilter: { owner: "%%user.id" },
    targetField: "_id",
    localField: "_id",
    parentField: "up",
  },
  document: ReadWrite,
};

test("folders do not hold each other up in a cycle", async () => {
  const rows = guarded(heir);
  await load(db, {
    rows: [
      { _id: 1, owner: "ann" },
      { _id: 2, up: 1 },
      { _id: 3, up: 1 },
    ],
  });
  await refusedIn(db, "rows", () => rows.updateMany({ up: 1 }, { $set: { up: [2, 3] } }));
  await load(db, {
    rows: [
      { _id: 1, up: 2, owner: "ann" },
      { _id: 2, up: 1, owner: "ann" },
    ],
  });
  await refusedIn(db, "rows", () => rows.updateMany({}, { $unset: { owner: "" } }));
});

test("nested folders can give up their own grants together, and move together", async () => {
  const rows = guarded(heir);
  await load(db, { rows: [1, 2, 3, 4].map((_id) => ({ _id, up: _id - 1, owner: "ann" })) });
  assert.equal((await rows.updateMany({ _id: { $gt: 1 } }, { $unset: { owner: "" } })).modifiedCount, 3);
  assert.equal((await rows.updateMany({ _id: { $gt: 2 } }, { $set: { up: 1 } })).modifiedCount, 2);
  assert.equal(await rows.countDocuments(), 4);
});

test("a random updateMany lands just when the user keeps a role on their own changed rows", async () => {
  const rows = guarded(roleOf("owner"), roleOf("admin"));
  const counts = { landed: 0, refused: 0 };
  for (const seed of seeds(80)) {
    const random = seeded(seed);
    const start = [
      row(0),
      ...random.many(1, 3, (at) =>
        row(at + 1, random.pick(["owner", "admin", "guest"]), random.pick(["ann", "ann", "ben"])),
      ),
    ];
    const chosen = random.some(start, 0.75).map(({ _id }) => _id);
    const changed = random.chance(0.6) ? chosen : random.some(chosen, 0.75);
    const [field, value] = random.pick([
      ["rank", "guest"],
      ["user", "ben"],
    ]);
    const end = start.map((one) => (changed.includes(one._id) ? { ...one, [field]: value } : one));
    const update =
      changed === chosen
        ? { $set: { [field]: value } }
        : [{ $set: { [field]: { $cond: [{ $in: ["$_id", changed] }, value, `$${field}`] } } }];
    const keepsRole = end.some(({ user, rank }) => user === "ann" && rank !== "guest");
    await load(db, { rows: start });
    await rows.updateMany({ _id: { $in: chosen } }, update).catch((error) => assert.equal(error.code, "UNAUTHORIZED"));
    assert.deepEqual(await stored(db, "rows"), keepsRole ? end : start, `seed ${seed}`);
    counts[keepsRole ? "landed" : "refused"]++;
  }
  assert.ok(counts.landed > 10 && counts.refused > 10, JSON.stringify(counts));
});
