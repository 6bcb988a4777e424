// `whoCan` and `audience` for every user, and `permitted`, the matrix and the diff for every document, against `explainAccess`.
import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect } from "node:util";
import { accessDiff, accessMatrix } from "rolepipe/audit";
import { canonical, EXACT, ids, keepUnsharded, load, SHAPES, stored, testDatabase } from "../support/database.mjs";
import { allows, allowsAny, heldIn, keysBelow, masked, oracle } from "../support/oracle.mjs";
import { payloadOf, populatedWorld, STORAGES } from "../support/populations.mjs";
import { compileWorld as compile } from "../support/extended-worlds.mjs";
import { EXTENDED, seeded, worldSeeds } from "../support/random.mjs";
import { COLLECTIONS, world } from "../support/worlds.mjs";

const CASES_PER_WORLD = 8;
const [{ db }, { db: people }] = [await testDatabase(), await testDatabase()];
keepUnsharded(people);
const SIMPLE = { collation: { locale: "simple" } };
const USERS = { plain: {}, indexed: {}, collated: { collation: { locale: "en", strength: 1 } } };
for (const [name, options] of Object.entries(USERS)) await people.createCollection(name, options);
for (const path of new Set(STORAGES.flatMap(({ paths }) => Object.values(paths))))
  await people.collection("indexed").createIndex({ [path]: 1 });

const ALLOWED_BY = {
  read: ({ read }) => read.length > 0,
  update: ({ update }) => update.length > 0,
  delete: (explained) => explained.delete,
};

/** `explainAccess` does not tell all that an extended world's roles allow. With `byOracle`, such a world suits the oracle. */
async function eachWorld(count, check, byOracle = false) {
  for (const [seed, richness] of worldSeeds(count, CASES_PER_WORLD)) {
    const [r, usesOracle] = [seeded(seed), byOracle && richness === EXTENDED];
    const { config, data } = populatedWorld(r, richness, !usesOracle);
    await load(db, data);
    const describe = (details) =>
      inspect({ seed, richness, ...details, config }, { depth: null, breakLength: 160, compact: 20 });
    const user = () => (usesOracle ? world(r, richness).payload : payloadOf(r));
    await check({ r, usesOracle, config, data, describe, user, judged: usesOracle ? judgedByOracle : judgedByGuard });
  }
}

test("whoCan and audience agree with explainAccess for every user", async () => {
  const seen = { questions: 0, divided: 0, unusable: 0, refusedUnderCollation: 0 };
  await eachWorld(40, async ({ r, config, data, describe }) => {
    const policy = compile(config);
    const payloads = r.many(16, 16, () => payloadOf(r, false));
    const { paths, store } = r.pick(STORAGES);
    const users = payloads.map((payload, _id) => ({ _id, ...store(r, payload) }));
    for (const name of Object.keys(USERS)) {
      await people.collection(name).deleteMany({}, { w: 1 });
      await people.collection(name).insertMany(users, { w: 1 });
    }
    for (const name of ["a", "a", "a", "b", "c"]) {
      const id = r.int(0, 6);
      const unusable = (error) => (error.name === "PayloadError" ? null : Promise.reject(error));
      const explain = (payload) => policy.guard(db, payload).collection(name).explainAccess(id).catch(unusable);
      const explained = await Promise.all(payloads.map(explain));
      const about = (more) => describe({ name, document: data[name][id], ...more });

      const usable = payloads.filter((_, place) => explained[place]);
      const members = await policy.audience(db, name, id, usable);
      for (const [place, { roles: _, ...grants }] of explained.filter(Boolean).entries())
        assert.deepEqual(
          members[place],
          grants.read.length > 0 ? grants : null,
          about({ payload: usable[place], grants, got: members[place] }),
        );
      seen.unusable += payloads.length - usable.length;

      for (const [action, isAllowed] of Object.entries(ALLOWED_BY)) {
        const expected = ids(users.filter(({ _id }) => explained[_id] && isAllowed(explained[_id])));
        const filter = await policy.whoCan(db, name, id, { action, payload: paths });
        for (const on of Object.keys(USERS)) {
          const find = (options) =>
            people
              .collection(on)
              .find(filter, { sort: { _id: 1 }, ...options })
              .toArray();
          const found = await find().catch((error) => {
            if (on !== "collated" || !error.message.includes("compares strings by their order")) throw error;
            seen.refusedUnderCollation++;
            return find(SIMPLE);
          });
          const wrong = users.filter(({ _id }) => ids(found).includes(_id) !== expected.includes(_id));
          if (wrong.length > 0) assert.fail(about({ action, on, expected, wrong, filter }));
        }
        seen.questions++;
        seen.divided += Number(expected.length > 0 && expected.length < usable.length);
      }
    }
  });
  assert.ok(seen.divided > seen.questions / 10 && seen.unusable > 0, inspect(seen));
  assert.ok(seen.refusedUnderCollation < seen.questions / 4, inspect(seen));
});

const MAY = {
  read: (role) => allowsAny(role, 1),
  update: (role) => ["free", ...keysBelow(role, [])].some((path) => allows(role, 4, path)),
  delete: (role) => allowsAny(role, 1) && role.delete === true,
};

/** Each stored document with its role, as the oracle would give it. That knows no placeholder inside a value. */
async function judgedByGuard(config, payload, name) {
  const guarded = compile(config).guard(db, payload).collection(name);
  const one = async (document) => {
    const { role, roles } = await guarded.explainAccess(document._id);
    const { access, combine } = config[name];
    const held = access.filter((_, index) => roles[index].matched);
    const first = access.length === 0 ? {} : access.find((own) => own.role === role);
    const isAlone = combine !== "union" || !first || (!first.delete && !allowsAny(first, 7)) || access.length === 0;
    return { document, role: isAlone ? first : { role, united: held, delete: held.some((own) => own.delete) } };
  };
  return Promise.all((await stored(db, name, EXACT)).map(one));
}

async function judgedByOracle(config, payload, name) {
  const roles = await oracle(db, config, payload).rolesOf(name);
  return (await stored(db, name, EXACT)).map((document) => ({ document, role: roles.get(String(document._id)) }));
}

test("permitted gives the part of the view that may also be updated, or deleted", async () => {
  let narrowed = 0;
  const check = async ({ config, describe, user, judged }, name) => {
    const [policy, payload] = [compile(config), user()];
    const visible = (await judged(config, payload, name)).filter(({ role }) => role && MAY.read(role));
    const guarded = policy.guard(db, payload).collection(name);
    for (const permitted of ["update", "delete"]) {
      const expected = visible
        .filter(({ role }) => MAY[permitted](role))
        .map(({ document, role }) => masked(document, role));
      const [about, sort] = [describe({ name, permitted, payload }), { _id: 1 }];
      const piped = (shape) =>
        db.collection(name).aggregate(policy.pipeline(name, payload, { sort }, { ...shape, permitted }), EXACT);
      const cursors = [
        guarded.find({}, { sort, permitted, ...EXACT }),
        guarded.aggregate([{ $sort: sort }], { permitted, ...EXACT }),
      ];
      for (const cursor of [...cursors, ...SHAPES.map(piped)])
        assert.equal(canonical(await cursor.toArray()), canonical(expected), about);
      const page = await guarded.find({}, { sort, limit: 2, permitted, ...EXACT }).toArray();
      assert.equal(canonical(page), canonical(expected.slice(0, 2)), about);
      assert.equal(await guarded.countDocuments({}, { permitted }), expected.length, about);
      narrowed += Number(expected.length > 0 && expected.length < visible.length);
    }
  };
  await eachWorld(8, (given) => Promise.all([...COLLECTIONS, ...COLLECTIONS].map((name) => check(given, name))), true);
  assert.ok(narrowed > 0);
});

const sorted = (names) => [...new Set(names)].sort();

function rowsOf(user, collection, access, all) {
  return (access.length > 0 ? access : [{}]).flatMap((role) => {
    const own = all.filter((one) => heldIn(one.role).some((held) => held.role === role.role));
    const roots = (flag, more) => {
      const names = [...own.flatMap(({ document }) => Object.keys(document)), ...more];
      const paths = (root) => [root, ...Object.keys(role.fields ?? {}).filter((key) => key.startsWith(`${root}.`))];
      return sorted(names).filter((root) =>
        root === "_id" ? flag === 1 && MAY.read(role) : paths(root).some((path) => allows(role, flag, path)),
      );
    };
    const named = Object.keys(role.fields ?? {}).map((key) => key.split(".")[0]);
    const mayDelete = role.delete === true && own.some((one) => MAY.read(one.role));
    const row = {
      user,
      collection,
      role: role.role ?? null,
      documents: own.length,
      read: roots(1, []),
      update: roots(4, named),
      delete: mayDelete,
    };
    return own.length > 0 ? [row] : [];
  });
}

function changed(r, config) {
  const copy = Object.fromEntries(
    Object.entries(config).map(([name, one]) => [name, { ...one, access: one.access.map((role) => ({ ...role })) }]),
  );
  for (const role of r.some(
    Object.values(copy).flatMap(({ access }) => access),
    0.4,
  )) {
    r.one(
      () => delete role.filter,
      () => delete role.collection,
      () => (role.delete = !role.delete),
      () => (role.document = r.pick([0, 1, 5])),
      () => (role.fields = { ...role.fields, [r.pick(["x", "y", "d.q"])]: r.pick([0, 1, 5]) }),
    );
  }
  return copy;
}

/** A value that is no object or array. */
function hasPlainly(document, path) {
  const found = path
    .split(".")
    .reduce((holder, key) => (holder?.constructor === Object ? holder[key] : undefined), document);
  return found !== undefined && found?.constructor !== Object && !Array.isArray(found);
}

const covers = (reported, path) =>
  reported.match(/\{.*?\}|[^.]+/g).every((part, index) => part === path.split(".")[index] || /[*{]/.test(part));

test("the matrix and the diff count what each document's roles give", async () => {
  const seen = { documents: 0, fields: 0 };
  const check = async ({ r, usesOracle, config, describe, user: newUser, judged }) => {
    const [next, users] = [changed(r, config), { zed: newUser(), ann: newUser() }];
    const [before, after] = [compile(config), compile(next)];
    const [matrix, diff] = [await accessMatrix(before, db, users), await accessDiff(before, after, db, users)];
    const rows = [];
    for (const user of ["ann", "zed"]) {
      for (const collection of COLLECTIONS) {
        const [old, fresh] = [
          await judged(config, users[user], collection),
          await judged(next, users[user], collection),
        ];
        rows.push(...rowsOf(user, collection, config[collection].access, old));
        for (const [action, flag] of [
          ["read", 1],
          ["update", 4],
          ["delete", 0],
        ]) {
          const may = (all, place) => Boolean(all[place].role && MAY[action](all[place].role));
          const places = (wasAllowed, isAllowed) =>
            [...old.keys()].filter((place) => may(old, place) === wasAllowed && may(fresh, place) === isAllowed);
          const [gained, lost, kept] = [places(false, true), places(true, false), places(true, true)];
          const found = diff.find((one) => one.user === user && one.collection === collection && one.action === action);
          const about = describe({ user, collection, action, found, payload: users[user], next });
          assert.deepEqual([found?.gained ?? 0, found?.lost ?? 0], [gained.length, lost.length], about);
          const moved = [...gained, ...lost].sort((a, b) => a - b);
          if (moved.length > 0) assert.deepEqual(found.examples, moved.slice(0, 3), about);
          for (const [paths, from, to] of [
            [found?.gainedFields ?? [], old, fresh],
            [found?.lostFields ?? [], fresh, old],
          ]) {
            const differs = (path, place) =>
              !allows(from[place].role, flag, path) && allows(to[place].role, flag, path);
            for (const path of paths.filter((one) => !/[*{]/.test(one)))
              assert.ok(
                kept.some((place) => differs(path, place)),
                `${path} ${about}`,
              );
            for (const path of ["x", "y", "k", "free", "d", "d.p", "d.q"]) {
              const isDue = kept.some((place) => hasPlainly(old[place].document, path) && differs(path, place));
              assert.ok(!isDue || paths.some((one) => covers(one, path)), `${path} ${about}`);
            }
            seen.fields += paths.length;
          }
          seen.documents += moved.length;
        }
      }
    }
    const compared = (all) =>
      all.map((row) => (usesOracle ? [row.user, row.collection, row.role, row.documents] : row));
    assert.deepEqual(compared(matrix.rows), compared(rows), describe({ users, got: matrix.rows, rows }));
    const all = COLLECTIONS.flatMap((collection) =>
      config[collection].access.map(({ role }) => ({ collection, role })),
    );
    assert.deepEqual(
      matrix.unreached,
      all.filter((one) => !rows.some((row) => row.collection === one.collection && row.role === one.role)),
    );
    assert.deepEqual(await accessDiff(before, compile(config), db, users), []);
  };
  await eachWorld(15, check, true);
  assert.ok(seen.documents > 0 && seen.fields > 0, inspect(seen));
});
