// An outsider of the guide's app gets what they would get if the other tenant did not exist, and changes none of it.
import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect, isDeepStrictEqual } from "node:util";
import { BSON } from "mongodb";
import { caughtUp, keepImages, QUICKLY, WITH_IMAGES, withoutTimes } from "../support/changes.mjs";
import { load, testDatabase } from "../support/database.mjs";
import { crossings } from "../support/guide/crossings.mjs";
import { appFor, createIndexes } from "../support/guide/example.mjs";
import { COLLECTIONS, createTenant, everything, userOf } from "../support/guide/tenants.mjs";

const [{ db }, { db: dbWithoutAcme }] = [await testDatabase(), await testDatabase()];
for (const one of [db, dbWithoutAcme]) {
  await createIndexes(one);
  await keepImages(one, ...COLLECTIONS);
}
const globex = await createTenant(db, "Globex", ["mallory", "max", "mia", "moe"]);
const GLOBEX = await everything(db);
const acme = await createTenant(db, "Acme", ["ann", "ben", "cy", "dee"]);
const BOTH = await everything(db);
const reset = () => Promise.all([load(db, BOTH), load(dbWithoutAcme, GLOBEX)]);

const OUTSIDERS = { "the owner of another tenant": [userOf("mallory")], "its guest": [null, globex.token] };
const ACME_OWNER = [userOf("ann")];

const expiresAt = new Date("2100-01-01");
const WRITES = {
  orgs: { fresh: { name: "new" }, change: { name: "changed" } },
  memberships: {
    fresh: { orgID: acme.orgID, rank: "admin", invitation: { email: "mallory@example.com", expiresAt } },
    change: { rank: "admin" },
  },
  notes: { fresh: { orgID: acme.orgID, text: "new", status: "published" }, change: { text: "changed" } },
  shares: {
    fresh: { orgID: acme.orgID, noteID: acme.draft, token: "t".repeat(32), expiresAt },
    change: { expiresAt },
  },
};
const tenantKeyOf = (name) => (name === "orgs" ? "_id" : "orgID");
const ofTenant = ({ orgID }, world, name) =>
  world[name].filter((document) => [document[tenantKeyOf(name)]].flat().some((key) => orgID.equals(key)));
const acmeIn = (world) => COLLECTIONS.map((name) => ofTenant(acme, world, name));
const [theirs, mine] = [acme, globex].map((tenant) => (name) => ofTenant(tenant, BOTH, name).at(-1));
const callsOn = (name) =>
  crossings({ ...WRITES[name], theirs: theirs(name), mine: mine(name), tenantKey: tenantKeyOf(name) });

/** As text, without the times and the new `_id`s, which differ between two runs. */
const KNOWN = BSON.EJSON.stringify(BOTH);
const comparable = (value) =>
  inspect(value, { depth: null }).replaceAll(/\b[\da-f]{24}\b|\d{4}-[\d-]+T[\d:.]+Z/g, (part) =>
    KNOWN.includes(part) ? part : "new",
  );

/** What some methods say about access, where their raw result is not the thing to compare. */
const MEANINGS = {
  accessFilter: (filter, bare) => bare.find(filter).sort("_id").toArray(),
  // These two are for developers, and their reasons tell of hidden documents.
  explainAccess: ({ roles: _, ...access }) => access,
  explainInsert: ({ role, create }) => ({ role, create }),
  distinct: (values) => values.map(String).sort(),
  find: (cursor) => cursor.toArray(),
  aggregate: (cursor) => cursor.toArray(),
};

async function outcome(where, who, name, method, args) {
  // An insert adds an `_id` to the object that it is given.
  const copy = BSON.deserialize(BSON.serialize({ args })).args;
  try {
    const result = await appFor(where, ...who)[name][method](...copy);
    return { result: method in MEANINGS ? await MEANINGS[method](result, where.collection(name)) : result };
  } catch (error) {
    if (error.code === undefined) throw error;
    return { ...error, message: error.message };
  }
}

/** Makes one call with Acme and without it, and says how it touched Acme, if it did. */
async function contact(who, name, method, args) {
  const [actual, expected] = await Promise.all([db, dbWithoutAcme].map((one) => outcome(one, who, name, method, args)));
  const after = await everything(db);
  // A unique index tells that an `_id` is taken, as docs/security.md says.
  const isTaken = actual.code === 11000 && !/Acme/.test(comparable(actual));
  if (isTaken || !isDeepStrictEqual(after, BOTH)) await reset();
  if (!isDeepStrictEqual(acmeIn(after), acmeIn(BOTH))) return "wrote";
  return isTaken || comparable(actual) === comparable(expected) ? undefined : `read ${comparable(actual)}`;
}

test("every method of a guarded collection is tried here, or is refused outright", async () => {
  const { notes } = appFor(db, userOf("mallory"));
  const allowed = [];
  for (let holder = notes; holder !== Object.prototype; holder = Object.getPrototypeOf(holder)) {
    for (const name of Object.getOwnPropertyNames(holder)) {
      if (name === "constructor" || typeof notes[name] !== "function") continue;
      const result = await (async () => notes[name]())().catch((error) => error);
      await result?.close?.();
      if (result?.code !== "UNSUPPORTED_METHOD") allowed.push(name);
    }
  }
  // `explainQuery` is for developers, and counts hidden documents by design.
  assert.deepEqual(allowed.sort(), [...Object.keys(callsOn("notes")), "explainQuery", "watch"].sort());
});

for (const method of Object.keys(callsOn("notes"))) {
  test(`${method} does not cross tenants`, async () => {
    await reset();
    for (const name of COLLECTIONS) {
      for (const args of callsOn(name)[method]) {
        for (const [label, who] of Object.entries(OUTSIDERS)) {
          const found = await contact(who, name, method, args);
          assert.equal(found, undefined, `${label}, on ${name}, with ${comparable(args)}: ${found}`);
        }
      }
    }
    // The same calls reach Acme when its owner makes them, so a crossing would have been noticed.
    for (const args of callsOn("notes")[method]) if (await contact(ACME_OWNER, "notes", method, args)) return;
    assert.fail("no call reaches Acme even for its owner");
  });
}

// A wrong yes would be the same with Acme and without it, so the comparison above cannot find one.
test("canInsert and explainInsert offer no insert into another tenant", async () => {
  await reset();
  for (const name of ["memberships", "notes", "shares"]) {
    for (const who of [ACME_OWNER, ...Object.values(OUTSIDERS)]) {
      const [collection, { fresh }] = [appFor(db, ...who)[name], WRITES[name]];
      assert.equal(await collection.canInsert(fresh), who === ACME_OWNER, name);
      assert.equal((await collection.explainInsert(fresh)).create, who === ACME_OWNER, name);
    }
  }
});

for (const name of COLLECTIONS) {
  test(`watch does not cross tenants on ${name}`, async (t) => {
    await reset();
    const open = async (who) => {
      const stream = appFor(db, ...who)[name].watch([], { ...QUICKLY, ...WITH_IMAGES });
      t.after(() => stream.close());
      await stream.opened();
      return stream;
    };
    const [owner, ...outsiders] = await Promise.all([ACME_OWNER, ...Object.values(OUTSIDERS)].map(open));
    const bare = db.collection(name);
    const churn = async (document) => {
      await bare.updateOne({ _id: document._id }, { $set: WRITES[name].change });
      await bare.replaceOne({ _id: document._id }, document);
      await bare.deleteOne({ _id: document._id });
      await bare.insertOne(document);
    };

    await churn(theirs(name));
    assert.deepEqual(
      (await caughtUp(owner)).map(({ operationType }) => operationType),
      ["update", "replace", "delete", "insert"],
    );
    for (const stream of outsiders) assert.deepEqual(withoutTimes(await caughtUp(stream)), []);
    await churn(mine(name));
    assert.equal((await caughtUp(outsiders[0])).length, 4);
  });
}
