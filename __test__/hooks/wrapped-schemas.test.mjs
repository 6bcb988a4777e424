// However a schema is wrapped or combined, it does what the plain object schema does.
import assert from "node:assert/strict";
import { test } from "node:test";
import { ObjectId } from "mongodb";
import { compile } from "rolepipe";
import { load, stored, testDatabase } from "../support/database.mjs";
import { assertNothingHidden, MARKER, outcomeOf } from "../support/exposure.mjs";
import { ann, None, ReadWrite } from "../support/policies.mjs";
import { seeded, seeds } from "../support/random.mjs";
import { LIBRARIES, schemaOf, TAGGED } from "../support/wrappings.mjs";

const { db } = await testDatabase({ w: 1 });

const kind = "own";
const [meta, item] = [
  { kind, level: 1, secret: MARKER },
  { kind, n: 1, secret: MARKER },
];
const VALID = { kind, name: "a", secret: MARKER, cost: 1, start: 1, end: 5, meta, items: [item] };
const hiding = { role: "r", document: ReadWrite, fields: { secret: None, "meta.secret": None, "items.secret": None } };
const [ALLOWED, REFUSED, UNLESS_STRICT] = [() => true, () => false, (isStrict) => !isStrict];

/** What is wrong with the stored document, the `$set` or the update, and its fate. */
const UPDATES = [
  [{}, { cost: 2, at: new Date(0), ref: new ObjectId() }, ALLOWED],
  [{}, { cost: 11 }, REFUSED],
  [{}, { start: 7 }, REFUSED],
  [{}, { extra: 1 }, UNLESS_STRICT],
  [{ legacy: MARKER, older: 1 }, { cost: 2 }, ALLOWED],
  [{ legacy: 1 }, { extra: 1 }, UNLESS_STRICT],
  [{ legacy: 1 }, { legacy: 2 }, UNLESS_STRICT],
  [{ legacy: 1 }, { start: 7 }, REFUSED],
  [{ legacy: 1, older: 1, name: 3 }, { $unset: { legacy: 1 } }, ALLOWED],
  [{ name: 3 }, { start: 2 }, ALLOWED],
  [{ name: 3 }, { start: 7 }, REFUSED],
  [{ name: 3 }, { cost: 11 }, REFUSED],
  [{ name: 3 }, { name: 4 }, REFUSED],
  [{ name: 3, note: 3 }, { name: "b" }, ALLOWED],
  [{ name: 3 }, { $unset: { cost: 1 } }, REFUSED],
  [{ secret: [MARKER] }, { cost: 2 }, ALLOWED],
  [{ start: 9 }, { start: 8 }, ALLOWED],
  [{ start: 9 }, { end: 6 }, REFUSED],
  [{ meta: { ...meta, secret: [MARKER] } }, { "meta.level": 2 }, ALLOWED],
  [{ meta: { ...meta, secret: [MARKER] } }, { "meta.level": 6 }, REFUSED],
  [{ meta: { ...meta, tag: 3 } }, { "meta.level": 2 }, REFUSED],
  [{ items: [item, { kind, n: 1 }] }, { "items.1.n": 2 }, ALLOWED],
  [{ items: [item, { kind, n: 1 }] }, { "items.1.n": 6 }, REFUSED],
];

const INSERTS = [
  [{ _id: 100 }, ALLOWED],
  [{}, ALLOWED],
  [{ _id: 101, extra: 1 }, UNLESS_STRICT],
  [{ _id: 102, cost: 11 }, REFUSED],
  [{ _id: 103, start: 7 }, REFUSED],
  [{ meta: { ...meta, _id: 1 } }, UNLESS_STRICT],
];

/** A few updates and inserts for each wrapper alone. The random nestings draw on the full lists. */
const FEW = [
  [
    [{}, { cost: 2, at: new Date(0), ref: new ObjectId() }],
    [{ legacy: MARKER }, { extra: 1 }],
    [{ legacy: MARKER, name: 3 }, { start: 2 }],
    [{ name: 3 }, { start: 7 }],
    [{ meta: { ...meta, secret: [MARKER] } }, { "meta.level": 2 }],
    [{ items: [item, { kind, n: 1 }] }, { "items.1.n": 6 }],
  ],
  INSERTS.filter(([{ _id }]) => _id === 100 || _id === 101),
];

const guarded = (schema, role) =>
  compile({ things: { schema, access: [role] } })
    .guard(db, ann)
    .collection("things");
const updateOf = (change) => (change.$unset ? change : { $set: change });

/** Whether each write went through, and what is stored after them all. */
async function effectOf(schema, updates, inserts) {
  await load(db, { things: updates.map(([faults], _id) => ({ _id, ...VALID, ...faults })) });
  const [editor, creator] = [guarded(schema, hiding), guarded(schema, { role: "r", document: ReadWrite })];
  const outcomes = await Promise.all([
    ...updates.map(([, change], _id) => outcomeOf(() => editor.updateOne({ _id }, updateOf(change)))),
    ...inserts.map(([fields]) => outcomeOf(() => creator.insertOne({ ...VALID, ...fields }))),
  ]);
  const allowed = outcomes.map(({ error }, index) => {
    const label = JSON.stringify([...updates, ...inserts][index].filter((part) => typeof part === "object"));
    if (error) assert.equal(error.code, "SCHEMA_REJECTED", `${label}: ${error.stack}`);
    if (error && index < updates.length) assertNothingHidden(error, label);
    return `${label} ${!error}`;
  });
  const documents = (await stored(db, "things")).map(({ _id, ...rest }) =>
    JSON.stringify([_id.toHexString ? null : _id, rest]),
  );
  return { allowed, documents: documents.sort() };
}

/** What is known of the schema's keys, by the warnings and by `permissions`. */
async function adviceOf(schema) {
  const typo = compile({ things: { schema, access: [{ role: "r", filter: { cots: 1, cost: 1 } }] } });
  await load(db, { things: [{ _id: 1, ...VALID }] });
  const [{ update }] = await guarded(schema, hiding).permissions([1]);
  return { warnings: typo.lint().map(({ code }) => code), update: update.sort() };
}

const ADVICE = {
  warnings: ["UNKNOWN_FIELD"],
  update: "at cost end items.kind items.n items.tag kind meta.kind meta.level meta.tag name note ref start".split(" "),
};

function randomUpdate(random) {
  const faults = [{ name: 3 }, { legacy: 1 }, { cost: 50 }, { start: 9 }, { note: null }, { secret: 1 }, { at: "" }];
  const changes = [
    { name: "b" },
    { cost: random.pick([2, 20]) },
    { start: random.int(0, 8) },
    { end: random.int(0, 12) },
  ];
  return [
    Object.assign({}, ...random.some(faults, 0.25)),
    Object.assign({}, ...random.many(1, 2, () => random.pick(changes))),
  ];
}

function randomWrapping(random, names) {
  const some = (most) => [...(random.chance(0.3) ? [TAGGED] : []), ...random.many(0, most, () => random.pick(names))];
  const root = [...some(2), random.pick(names)];
  return { isStrict: random.chance(0.7), root, meta: some(2), item: some(2), ruleAt: random.int(0, root.length) };
}

// Each typo that is planted here would be printed.
process.removeAllListeners("warning");

for (const [libraryName, library] of Object.entries(LIBRARIES)) {
  const names = Object.keys(library.wrappers);

  test(`${libraryName}: the plain object schema keeps the manual's promises`, async () => {
    for (const isStrict of [true, false]) {
      const schema = schemaOf(library, { isStrict });
      const { allowed } = await effectOf(schema, UPDATES, INSERTS);
      const fates = [...UPDATES, ...INSERTS].map((one) => one.at(-1)(isStrict));
      assert.deepEqual(
        allowed,
        allowed.map((text, index) => text.replace(/\w+$/, fates[index])),
      );
      assert.deepEqual(await adviceOf(schema), ADVICE);
    }
  });

  let plainEffect;
  for (const name of [TAGGED, ...names]) {
    test(`${libraryName}: ${name}`, async () => {
      plainEffect ??= await effectOf(schemaOf(library, { isStrict: true }), ...FEW);
      const schema = schemaOf(library, { isStrict: true, root: [name], meta: [name], item: [name] });
      assert.deepEqual(await effectOf(schema, ...FEW), plainEffect);
      assert.deepEqual(await adviceOf(schema), ADVICE);
    });
  }

  test(`${libraryName}: random nestings`, async () => {
    let made = 0;
    for (const seed of seeds(4)) {
      const random = seeded(seed);
      const wrapping = randomWrapping(random, names);
      const label = `seed ${seed}: ${JSON.stringify(wrapping)}`;
      // ArkType refuses some combinations of morphs.
      const { result: schema, error } = await outcomeOf(() => schemaOf(library, wrapping));
      if (error?.name === "ParseError") continue;
      assert.ifError(error);
      made++;
      const updates = [...random.some(UPDATES, 0.4), ...random.many(6, 6, () => randomUpdate(random))];
      const inserts = random.some(INSERTS);
      const effect = await effectOf(schema, updates, inserts);
      const plain = await effectOf(schemaOf(library, { isStrict: wrapping.isStrict }), updates, inserts);
      assert.deepEqual({ label, ...effect }, { label, ...plain });
      assert.deepEqual({ label, ...(await adviceOf(schema)) }, { label, ...ADVICE });
    }
    assert.ok(made >= seeds(4).length / 2);
  });

  if (library.catching) {
    test(`${libraryName}: a schema that catches its errors shows its keys, and refuses nothing`, async () => {
      const { catching } = library;
      const schema = schemaOf(library, { isStrict: true, root: [catching], meta: [catching], item: [catching] });
      assert.deepEqual(await adviceOf(schema), ADVICE);
      assert.equal((await guarded(schema, hiding).updateOne({ _id: 1 }, { $set: { cost: 11 } })).modifiedCount, 1);
    });
  }
}
