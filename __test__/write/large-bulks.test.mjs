// A long bulk write gives what the driver gives, at a cost that grows no faster than its length.
import assert from "node:assert/strict";
import { test } from "node:test";
import { compile } from "rolepipe";
import { commandsOf, load, stored, testDatabase } from "../support/database.mjs";
import { ann, owner, Read, ReadWrite } from "../support/policies.mjs";

const { db, client } = await testDatabase({ monitorCommands: true, w: 1 });
const times = (length, make) => Array.from({ length }, (_, index) => make(index));
const writer = { ...owner, document: ReadWrite, delete: true, fields: { seal: Read } };
const validated = { ...writer, validators: { update: { validator: () => true } } };
const under = (role, payload = ann) =>
  compile({ assets: { access: [role] } })
    .guard(db, payload)
    .collection("assets");
for (const name of ["assets", "twin"]) await db.collection(name).createIndex({ code: 1 }, { unique: true });

/** Every seventh is a stranger's. */
async function fill(count) {
  const assets = times(count, (_id) => ({
    _id,
    slug: _id,
    code: _id,
    n: 0,
    projectID: _id % 7 ? 1 : 2,
    team: `team ${_id % 7 ? _id : "x"}`,
  }));
  await load(db, {
    projects: [
      { _id: 1, owner: "ann" },
      { _id: 2, owner: "zed" },
    ],
    assets,
    twin: assets,
  });
}

/** Some take a code that is in use, and some one that an earlier operation has given up. */
const operations = (count, by) =>
  times(count, (at) => {
    const code = { 3: -at, 11: at - 8, 18: 1 }[at % 20];
    return {
      updateOne: { filter: { [by]: at }, update: code === undefined ? { $inc: { n: 1 } } : { $set: { code } } },
    };
  });

/** Gives the commands that the guarded write has sent. */
async function asOnTwin(guarded, given) {
  const outcome = (write) =>
    write
      .catch(({ result }) => result)
      .then((result) => [
        result.matchedCount,
        result.modifiedCount,
        result.deletedCount,
        result.getWriteErrors().map(({ index }) => index),
      ]);
  const own = (operation) => {
    const [[name, body]] = Object.entries(operation);
    return { [name]: { ...body, filter: { ...body.filter, projectID: 1 } } };
  };
  const wanted = await outcome(db.collection("twin").bulkWrite(given.map(own), { ordered: false }));
  const sent = await commandsOf(client, async () =>
    assert.deepEqual(await outcome(guarded.bulkWrite(given, { ordered: false })), wanted),
  );
  assert.deepEqual(await stored(db, "assets"), await stored(db, "twin"));
  assert.ok(wanted[3].length > 10);
  return sent;
}

for (const by of ["_id", "slug"]) {
  test(`by ${by} under a relation, it fetches the keys once and is not begun again`, async () => {
    await fill(400);
    const deletes = [5, 7].map((at) => ({ deleteOne: { filter: { [by]: at } } }));
    const sent = await asOnTwin(under(writer), [...operations(400, by), ...deletes]);
    assert.ok(sent.length <= 4, sent.map(({ name }) => name).join());
  });
}

for (const [by, counts] of Object.entries({ _id: [400, 1600], slug: [260, 780] })) {
  test(`by ${by} under a validator, the statements that are sent grow with the operations and not with their square`, async () => {
    const perOperation = [];
    for (const count of counts) {
      await fill(count);
      const sent = await asOnTwin(under(validated), operations(count, by));
      perOperation.push(sent.reduce((sum, { command }) => sum + (command.updates?.length ?? 0), 0) / count);
    }
    assert.ok(perOperation[1] < 1.5 * perOperation[0], perOperation.join());
  });
}

test("an operation that only an earlier one leads to a refusal leaves nothing written, after many failures", async () => {
  await fill(200);
  const renaming = { updateOne: { filter: { slug: 0.5 }, update: { $set: { slug: "new" } } } };
  const refused = { updateOne: { filter: { slug: "new" }, update: { $set: { seal: 1 } } } };
  for (const name of ["assets", "twin"]) await db.collection(name).insertOne({ _id: -1, slug: 0.5, projectID: 1 });
  const write = under(validated).bulkWrite([renaming, ...operations(200, "slug"), refused], { ordered: false });
  await assert.rejects(write, { code: "UNAUTHORIZED" });
  assert.deepEqual(await stored(db, "assets"), await stored(db, "twin"));
});

test("a refusal after many failures still leaves nothing written", async () => {
  await fill(1300);
  const refused = { updateOne: { filter: { _id: 1299 }, update: { $set: { seal: 1 } } } };
  const write = under(validated).bulkWrite([...operations(1299, "_id"), refused], { ordered: false });
  await assert.rejects(write, ({ unauthorizedDocuments }) => unauthorizedDocuments[0].index === 1299);
  assert.deepEqual(await stored(db, "assets"), await stored(db, "twin"));
});

test("a long list of the payload's is not repeated for each _id, nor sent all at once for other filters", async () => {
  const teams = times(3000, (index) => `team ${index}`);
  const member = under({ role: "member", filter: { team: { $in: "%%teams" } }, document: ReadWrite }, { teams });
  const repeats = ({ command }) =>
    JSON.stringify(command.updates ?? command.pipeline ?? []).split('"team 2999"').length - 1;
  await fill(400);
  assert.ok((await asOnTwin(member, operations(400, "_id"))).every((one) => repeats(one) <= 2));
  await fill(400);
  assert.ok((await asOnTwin(member, operations(400, "slug"))).every((one) => repeats(one) <= 30));
});

test("one write by its _id lists the user's keys, and a revocation holds at the next", async () => {
  await fill(8);
  const assets = under(writer);
  const sent = await commandsOf(client, () => assets.updateOne({ _id: 1 }, { $inc: { n: 1 } }));
  assert.deepEqual(
    sent.map(({ name, command }) => command[name]),
    ["projects", "assets"],
  );
  assert.equal((await assets.deleteOne({ _id: 7 })).deletedCount, 0);
  await db.collection("projects").updateOne({ _id: 1 }, { $set: { owner: "zed" } });
  assert.equal((await assets.updateOne({ _id: 1 }, { $inc: { n: 1 } })).matchedCount, 0);
  assert.equal((await assets.deleteOne({ _id: 1 })).deletedCount, 0);
});
