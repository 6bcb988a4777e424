// A client that applies the events to its first read holds the user's view, under random policies and writes.
import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect } from "node:util";
import { applyChange, caughtUp, keepImages, QUICKLY } from "../support/changes.mjs";
import { EXACT, inTransaction, load, testDatabase } from "../support/database.mjs";
import { oracle } from "../support/oracle.mjs";
import { compileWorld as compile } from "../support/extended-worlds.mjs";
import { seeded, worldSeeds } from "../support/random.mjs";
import { COLLECTIONS, FIELDS, FREE_FIELDS, tenantOf, value, world } from "../support/worlds.mjs";

const [ROUNDS, WRITES_PER_ROUND] = [3, 12];
const { db, client } = await testDatabase();
await keepImages(db, ...COLLECTIONS);

function targetsOf(config, name, found = new Set()) {
  for (const { target } of config[name].access.flatMap((role) => role.collection ?? [])) {
    if (!found.has(target)) targetsOf(config, target, found.add(target));
  }
  return found;
}

/** A change to a target grants or revokes without an event, so there only the fields that no role reads are written. */
function write(r, documents, isTarget) {
  const fields = isTarget ? FREE_FIELDS : FIELDS;
  const id = r.int(0, documents.length + 2);
  const filter = { _id: id, ...tenantOf(id) };
  const path = () => r.pick(fields) + r.pick(["", "", "", ".p", ".q", ".0", ".p.q"]);
  const { _id, ...other } = r.pick([{ _id: 0 }, ...documents]);
  const update = r.one(
    () => ({ $set: { [path()]: value(r) } }),
    () => ({ $set: Object.fromEntries(r.some(fields, 0.5).map((name) => [name, other[name] ?? null])) }),
    () => ({ $unset: { [path()]: 1 } }),
    () => ({ $push: { [path()]: value(r) } }),
    () => ({ $pop: { [path()]: r.pick([1, -1]) } }),
    () => ({ $rename: { [fields.at(-1)]: fields.at(-2) } }),
    () => [{ $set: { [r.pick(fields)]: `$${r.pick(FIELDS)}` } }],
  );
  const updates = [{ updateOne: { filter, update } }, { updateMany: { filter: { _id: { $gt: id } }, update } }];
  const others = [
    { replaceOne: { filter, replacement: { ...other, ...tenantOf(id) }, upsert: true } },
    { deleteOne: { filter } },
  ];
  return r.pick(isTarget ? updates : [...updates, ...others, others[0]]);
}

const byId = (documents) => new Map(documents.map((document) => [String(document._id), document]));

test("a client that applies the events to its first find() holds the user's view, across resumes", async (t) => {
  const counts = {};
  for (const [seed, richness] of worldSeeds(25, ROUNDS * WRITES_PER_ROUND)) {
    const r = seeded(seed);
    const { config, payload, data } = world(r, richness);
    const name = r.pick(COLLECTIONS);
    const isTarget = targetsOf(config, name).has(name);
    await load(db, data);
    await db.collection("marks").insertOne({}, { writeConcern: { w: "majority" } });
    const guarded = compile(config).guard(db, payload).collection(name);
    const watch = (more) => guarded.watch([], { ...QUICKLY, ...EXACT, batchSize: r.pick([1, 3, 1000]), ...more });
    let stream = watch();
    await stream.opened();
    const copy = byId(await guarded.find({}, EXACT).toArray());
    const tokens = new Set();
    const apply = (event) => {
      assert.ok(!tokens.has(event._id._data), "an event came twice");
      tokens.add(event._id._data);
      counts[event.operationType] = (counts[event.operationType] ?? 0) + 1;
      applyChange(copy, event);
    };

    try {
      for (let round = 0; round < ROUNDS; round++) {
        const writes = r.many(WRITES_PER_ROUND, WRITES_PER_ROUND, () => write(r, data[name], isTarget));
        const send = (options) => db.collection(name).bulkWrite(writes, { ordered: false, ...options });
        // Many random updates do not fit their document.
        await (r.chance(0.3) ? inTransaction(client, send) : send()).catch((error) => assert.ok(error.code, error));
        await db.collection("marks").insertOne({}, { writeConcern: { w: "majority" } });
        for (let count = r.int(0, 3), event; count > 0 && (event = await stream.tryNext()); count--) apply(event);
        if (r.chance(0.6)) {
          await stream.close();
          stream = watch({ [r.pick(["resumeAfter", "startAfter"])]: stream.resumeToken });
        }
        (await caughtUp(stream)).forEach(apply);
        assert.deepEqual(copy, byId(await oracle(db, config, payload).viewOf(name)));
      }
    } catch (error) {
      t.diagnostic(inspect({ seed, richness, name, config, payload }, { depth: null }));
      throw error;
    } finally {
      await stream.close();
    }
  }
  t.diagnostic(JSON.stringify(counts));
  assert.deepEqual(Object.keys(counts).sort(), ["delete", "insert", "replace", "update"]);
});
