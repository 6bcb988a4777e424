// To pass over `_id`, an old key or an old fault, a schema is run part by part. No invalid write may get through that way.
import assert from "node:assert/strict";
import { test } from "node:test";
import { scope, type } from "arktype";
import { compile } from "rolepipe";
import * as v from "valibot";
import { z } from "zod";
import { z as z3 } from "zod/v3";
import { load, refusedIn, stored, testDatabase } from "../support/database.mjs";
import { assertNothingHidden, MARKER } from "../support/exposure.mjs";
import { ann, None, ReadWrite } from "../support/policies.mjs";
import { LIBRARIES, opaque, schemaOf, TAGGED } from "../support/wrappings.mjs";

const { db } = await testDatabase({ w: 1 });
// Each typo that is planted here would be printed.
process.removeAllListeners("warning");

const policyOf = (schema, role) =>
  compile({ things: { schema, access: [{ role: "r", document: ReadWrite, ...role }] } });
const guarded = (schema, role) => policyOf(schema, role).guard(db, ann).collection("things");
const rejected = (write) => refusedIn(db, "things", write, { code: "SCHEMA_REJECTED" });

/** Each `$set` is tried on the document as given here. */
async function judges(schema, document, { allows = [], refuses = [] }, role) {
  const things = guarded(schema, role);
  for (const $set of [...refuses, ...allows]) {
    await load(db, { things: [{ _id: 1, ...document }] });
    const write = () => things.updateOne({ _id: 1 }, { $set });
    if (refuses.includes($set)) assertNothingHidden(await rejected(write), JSON.stringify($set));
    else assert.deepEqual((await write(), await stored(db, "things")), [{ _id: 1, ...document, ...$set }]);
  }
}

const small = z.number().max(10);

test("a typo in `fields` is refused or warned of, however the schema is wrapped", () => {
  for (const [name, library] of Object.entries(LIBRARIES)) {
    for (const wrapper of [TAGGED, ...Object.keys(library.wrappers)]) {
      const schema = schemaOf(library, { isStrict: true, root: [wrapper], meta: [wrapper], item: [wrapper] });
      const codesFor = (key) => {
        try {
          return policyOf(schema, { fields: { [key]: None } })
            .lint()
            .map(({ code }) => code);
        } catch (error) {
          // These wrappers leave an object schema in plain sight.
          assert.match(wrapper, /brand|refine|check|readonly|transform/, `${name}, ${wrapper}: ${error}`);
          return /the schema lacks it/.test(error.message) ? ["UNKNOWN_FIELD"] : [error];
        }
      };
      for (const key of ["cost", "meta.level", "items.n"]) assert.deepEqual(codesFor(key), [], `${name}, ${wrapper}`);
      for (const key of ["cots", "meta.levle", "items.m"])
        assert.deepEqual(codesFor(key), ["UNKNOWN_FIELD"], `${name}, ${wrapper}: ${key}`);
    }
  }
});

test("no keys are claimed where a document may have others", async () => {
  const closed = z.object({ cost: small, note: z.string().optional() });
  const codesOf = (schema) =>
    policyOf(schema, { filter: { other: 1 } })
      .lint()
      .map(({ code }) => code);
  assert.deepEqual(codesOf(closed.readonly()), ["UNKNOWN_FIELD"]);
  for (const schema of [
    z.union([closed, z.looseObject({})]),
    z.union([closed, z.record(z.string(), z.any())]),
    z.intersection(closed, z.looseObject({})),
    closed.catchall(z.number()).readonly(),
    z
      .object({ other: small })
      .transform(({ other }) => ({ cost: other }))
      .pipe(closed),
    z3.object({}).passthrough().readonly(),
    v.lazy((value) => (value?.other ? v.object({ other: v.number() }) : v.object({}))),
    type({ cost: "number", "[string]": "unknown" }),
    opaque(closed),
  ])
    assert.deepEqual(codesOf(schema), []);
});

test("a recursive schema is seen at each level, and judged", async () => {
  const zod = z.lazy(() => z.strictObject({ n: small, note: z.string().optional(), kids: z.array(zod).optional() }));
  const anew = () =>
    z.lazy(() => z.strictObject({ n: small, note: z.string().optional(), kids: z.array(anew()).optional() }));
  const valibot = v.lazy(() =>
    v.strictObject({
      n: v.pipe(v.number(), v.maxValue(10)),
      note: v.optional(v.string()),
      kids: v.optional(v.array(valibot)),
    }),
  );
  const { node } = scope({ node: { n: "number <= 10", "note?": "string", "kids?": "node[]", "+": "reject" } }).export();
  for (const schema of [zod, anew(), valibot, node]) {
    const refuses = [{ kids: [{ n: 11 }] }, { kids: [{ n: 1, _id: 1 }] }];
    await judges(schema, { n: 1, legacy: 1, kids: [] }, { refuses, allows: [{ kids: [{ n: 2, kids: [] }] }] });
    const [{ update }] = await guarded(schema, { fields: { "kids.kids.n": None } }).permissions([1]);
    assert.ok(update.includes("kids.kids.note"), String(update));
  }
});

test("a schema may name another that is defined after the config is compiled", async () => {
  const later = {};
  const schemas = [
    z.lazy(() => later.whole),
    z.strictObject({
      box: z.strictObject({
        get n() {
          return later.small;
        },
      }),
    }),
  ];
  const collections = schemas.map((schema) => guarded(schema));
  Object.assign(later, { small, whole: z.strictObject({ box: z.strictObject({ n: small }) }) });
  for (const things of collections) {
    await load(db, { things: [{ _id: 1, box: { n: 1 } }] });
    await rejected(() => things.updateOne({}, { $set: { "box.n": 11 } }));
    assert.equal((await things.updateOne({}, { $set: { "box.n": 2 } })).modifiedCount, 1);
  }
});

test("a schema that shows nothing need not name `_id` or an old key", async () => {
  for (const inner of [
    z.strictObject({ n: small }),
    v.strictObject({ n: v.pipe(v.number(), v.maxValue(10)) }),
    type({ n: "number <= 10", "+": "reject" }),
  ]) {
    const refuses = [{ n: 11 }, { extra: 1 }, { legacy: 2 }];
    await judges(opaque(inner), { n: 1, legacy: 1, older: 1 }, { refuses, allows: [{ n: 2 }] });
    await guarded(opaque(inner)).insertOne({ _id: 2, n: 1 });
    await rejected(() => guarded(opaque(inner)).insertOne({ _id: 3, n: 11 }));
  }
});

test("an `_id` or an optional key that the schema names is never kept from it", async () => {
  const zod = z
    .strictObject({ _id: z.number().max(5).optional(), n: z.number(), cap: z.number().optional() })
    .refine(({ _id, n, cap }) => !(n > cap) && !(n > _id * 100));
  const ark = type({ "_id?": "number <= 5", n: "number", "cap?": "number", "+": "reject" }).narrow(
    ({ _id, n, cap }) => !(n > cap) && !(n > _id * 100),
  );
  for (const schema of [zod.readonly(), z.preprocess((value) => value, zod), opaque(zod), ark, opaque(ark)]) {
    await judges(schema, { n: 1, cap: 5, legacy: 1 }, { refuses: [{ n: 6 }], allows: [{ n: 5 }] });
    await judges(schema, { n: 1, legacy: 1 }, { refuses: [{ n: 101 }] });
    for (const _id of [6, "text"]) await rejected(() => guarded(schema).insertOne({ _id, n: 1 }));
  }
});

test("a preprocess sees the keys that the object after it does not know", async () => {
  const rename = ({ _id, price, ...rest }) => ({ ...rest, id: _id, cost: price });
  const schema = z.preprocess(
    rename,
    z.strictObject({ id: z.number(), cost: small, paid: z.number() }).refine(({ cost, paid }) => !(paid > cost)),
  );
  await judges(
    schema,
    { price: 5, paid: 1, legacy: 1 },
    { refuses: [{ paid: 6 }, { price: 11 }], allows: [{ paid: 5 }] },
  );
  await judges(schema, { price: 20, paid: 1 }, { refuses: [{ price: 30 }], allows: [{ paid: 2 }] });
});

test("a transform that changes its argument cannot make a write valid, or show a hidden field", async () => {
  const halve = (value) => ((value.box.n /= 2), value);
  const halving = z.preprocess(halve, z.strictObject({ box: z.object({ n: small }) }));
  await judges(halving, { box: { n: 1 } }, { refuses: [{ box: { n: 21 } }], allows: [{ box: { n: 20 } }] });
  await rejected(() => guarded(halving).insertOne({ box: { n: 21 } }));
  const copy = (value) => ((value.box.text ??= value.secret), value);
  const box = z.looseObject({}).refine(({ n }) => n < 5, { error: ({ input }) => `bad ${input.text}` });
  const role = { fields: { secret: None } };
  await judges(
    z.preprocess(copy, z.object({ box })),
    { secret: MARKER, box: { n: 1 } },
    { refuses: [{ box: { n: 9 } }] },
    role,
  );
});

test("an old fault does not switch off the later stages of a pipe", async () => {
  const first = z.object({ name: z.string(), n: z.coerce.number(), most: z.number().default(10) });
  const report = (value, context) => (
    value.n > value.most && context.addIssue({ code: "custom", message: "big" }),
    value
  );
  for (const schema of [
    first.pipe(z.object({ n: small })),
    first.transform(report),
    first.readonly().refine(({ n, most }) => n <= most),
    v.pipe(
      v.object({ name: v.string(), n: v.unknown() }),
      v.transform(({ n }) => Number(n)),
      v.maxValue(10),
    ),
    type({ name: "string", n: "string.numeric.parse", most: "number = 10" }).narrow(({ n, most }) => n <= most),
    type({ name: "string", n: "string.numeric.parse" }).filter(({ n }) => n.length < 2),
  ])
    await judges(schema, { name: 3, n: "1" }, { refuses: [{ n: "11" }], allows: [{ n: "2" }] });
});

test("a transform that trips over an old fault blocks an update only if it could have reported an issue", async () => {
  const object = z.strictObject({ name: z.string(), n: small });
  const converting = object.transform((value) => value.name.trim());
  await judges(converting, { n: 1 }, { refuses: [{ n: 11 }], allows: [{ n: 2 }] });
  const reporting = object.transform((value, context) => value.name.trim() && value.n > 5 && context.addIssue("big"));
  await judges(reporting, { n: 1 }, { refuses: [{ n: 6 }] });
});

test("a rule is never shown an invalid value that a write brings", async () => {
  const seen = new Set();
  const object = z.strictObject({ name: z.string(), n: z.number() }).refine(({ n }) => seen.add(n));
  const schema = z.preprocess(({ count, ...rest }) => ({ ...rest, n: count }), object);
  await judges(schema, { name: 3, count: 1 }, { refuses: [{ count: "text" }], allows: [{ count: 2 }] });
  await rejected(() => guarded(schema).insertOne({ _id: 2, name: "a", count: "text" }));
  assert.deepEqual([...seen].sort(), [1, 2]);
});

test("a whole schema inside a refinement excuses nothing", async () => {
  const inner = z.object({ name: z.string(), n: small });
  const isValid = (value) => inner.safeParse(value).success;
  for (const schema of [z.any().refine(isValid), z.custom(isValid), type("object").narrow(isValid)])
    await judges(schema, { name: 3, n: 1 }, { refuses: [{ n: 11 }], allows: [{ name: "a" }] });
});

test("a change of tag is judged by the new member", async () => {
  const members = [
    z.strictObject({ kind: z.literal("a"), name: z.string(), n: z.number(), onlyA: z.number().optional() }),
    z.strictObject({ kind: z.literal("b"), name: z.string(), n: small }),
  ];
  const tagged = z.discriminatedUnion("kind", members);
  for (const schema of [tagged, z.union(members), z.preprocess((value) => value, tagged)]) {
    for (const name of ["valid", 3]) {
      await judges(schema, { kind: "a", name, n: 1, onlyA: 1 }, { refuses: [{ kind: "b" }, { kind: "c" }] });
      await judges(schema, { kind: "a", name, n: 11 }, { refuses: [{ kind: "b" }], allows: [{ kind: "b", n: 1 }] });
      await judges(schema, { kind: "b", name, n: 1, onlyA: 1 }, { refuses: [{ n: 11 }], allows: [{ n: 2 }] });
    }
    await judges(schema, { name: "no tag", n: 1 }, { refuses: [{ n: 11 }], allows: [{ kind: "b" }] });
  }
});

test("in a union without tags, an old fault is no way into a laxer member", async () => {
  const capped = z.object({ name: z.string(), n: small });
  const approved = z.object({ name: z.string(), n: z.number(), approvedBy: z.string() });
  const allows = [{ n: 2 }, { n: 11, approvedBy: "ann", name: "a" }];
  await judges(z.union([capped, approved]), { name: 3, n: 1 }, { refuses: [{ n: 11 }], allows });
  await judges(
    z.union([z.custom((value) => capped.safeParse(value).success), approved]),
    { name: 3, n: 1 },
    { refuses: [{ n: 11 }] },
  );
});

test("the parts of an intersection share their keys", async () => {
  const schema = z.intersection(z.strictObject({ name: z.string() }), z.strictObject({ n: small }));
  await judges(schema, { name: 3, n: 1, legacy: 1 }, { refuses: [{ n: 11 }, { extra: 1 }], allows: [{ n: 2 }] });
});

test("an old unknown key in a hidden part does not block an update beside it", async () => {
  const schema = z.object({ box: z.strictObject({ n: small }) });
  await load(db, { things: [{ _id: 1, box: { n: 1, legacy: MARKER } }] });
  const things = guarded(schema, { document: None, fields: { "box.n": ReadWrite } });
  assertNothingHidden(await rejected(() => things.updateOne({}, { $set: { "box.n": 11 } })), "box.n");
  assert.equal((await things.updateOne({}, { $set: { "box.n": 2 } })).modifiedCount, 1);
});
