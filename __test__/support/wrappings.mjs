// The same schema in each library, and the ways to wrap or combine it that leave its meaning as it was.
import { scope, type } from "arktype";
import { ObjectId } from "mongodb";
import * as v from "valibot";
import { z } from "zod";
import * as mini from "zod/mini";
import { z as z3 } from "zod/v3";

const same = (value) => value;
const always = () => true;

/** What Zod's three editions have in common. */
const zodParts = (zod) => ({
  object: (fields, isStrict) => (isStrict ? zod.strictObject(fields) : zod.object(fields)),
  string: zod.string(),
  date: zod.date(),
  objectId: zod.instanceof(ObjectId),
  literal: zod.literal,
  array: zod.array,
  optional: zod.optional,
  tagged: (members) => zod.discriminatedUnion("kind", members),
});
const zodWrappers = (zod) => ({
  union: (schema, { other }) => zod.union([other, schema]),
  "union with null": (schema) => zod.union([zod.null(), schema]),
  lazy: (schema) => zod.lazy(() => schema),
  optional: (schema) => zod.optional(schema),
  nullable: (schema) => zod.nullable(schema),
  brand: (schema) => schema.brand("Brand"),
});
const classicWrappers = (zod) => ({
  ...zodWrappers(zod),
  readonly: (schema) => schema.readonly(),
  transform: (schema) => schema.transform(same),
  "async transform": (schema) => schema.transform(async (value) => value),
  pipe: (schema) => schema.pipe(zod.any()),
  "pipe from unknown": (schema) => zod.unknown().pipe(schema),
  preprocess: (schema) => zod.preprocess(same, schema),
  default: (schema) => schema.default({}),
  refine: (schema) => schema.refine(always),
  "async refine": (schema) => schema.refine(async () => true),
});
const classic = (zod) => ({
  ...zodParts(zod),
  upTo: (most) => zod.number().max(most),
  rule: (schema, faultOf, key) =>
    schema.superRefine((value, context) => {
      if (faultOf(value)) context.addIssue({ code: "custom", path: [key], message: faultOf(value) });
    }),
  catching: (schema) => schema.catch({}),
});
// Zod 4 refuses a key only if both sides do.
const zodIntersection =
  (zod) =>
  (schema, { isStrict }) =>
    zod.intersection(schema, isStrict ? zod.strictObject({}) : zod.object({}));

const OPTIONAL = Symbol("optional");

export const LIBRARIES = {
  "Zod 4": {
    ...classic(z),
    wrappers: {
      ...classicWrappers(z),
      intersection: zodIntersection(z),
      xor: (schema, { other }) => z.xor([schema, other]),
      codec: (schema) => z.codec(schema, z.any(), { decode: same, encode: same }),
      prefault: (schema) => schema.prefault({}),
    },
  },
  "zod/mini": {
    ...zodParts(mini),
    upTo: (most) => mini.number().check(mini.lte(most)),
    rule: (schema, faultOf, key) =>
      schema.check(mini.refine((value) => !faultOf(value), { path: [key], error: ({ input }) => faultOf(input) })),
    catching: (schema) => mini.catch(schema, {}),
    wrappers: {
      ...zodWrappers(mini),
      intersection: zodIntersection(mini),
      readonly: (schema) => mini.readonly(schema),
      transform: (schema) => mini.pipe(schema, mini.transform(same)),
      preprocess: (schema) => mini.pipe(mini.transform(same), schema),
      check: (schema) => schema.check(mini.refine(always)),
    },
  },
  "Zod 3": {
    ...classic(z3),
    wrappers: { ...classicWrappers(z3), intersection: (schema) => z3.intersection(schema, z3.object({})) },
  },
  Valibot: {
    // An async schema can hold any other.
    object: (fields, isStrict) => (isStrict ? v.strictObjectAsync(fields) : v.objectAsync(fields)),
    string: v.string(),
    date: v.date(),
    objectId: v.instance(ObjectId),
    literal: v.literal,
    array: v.arrayAsync,
    optional: v.optionalAsync,
    tagged: (members) => v.variantAsync("kind", members),
    upTo: (most) => v.pipe(v.number(), v.maxValue(most)),
    rule: (schema, faultOf, key) =>
      v.pipeAsync(
        schema,
        v.forward(
          v.check(
            (value) => !faultOf(value),
            ({ input }) => faultOf(input),
          ),
          [key],
        ),
      ),
    catching: (schema) => v.fallbackAsync(schema, {}),
    wrappers: {
      union: (schema, { other }) => v.unionAsync([other, schema]),
      "union with null": (schema) => v.unionAsync([v.null(), schema]),
      intersect: (schema) => v.intersectAsync([schema, v.object({})]),
      lazy: (schema) => v.lazyAsync(() => schema),
      optional: (schema) => v.optionalAsync(schema),
      nullish: (schema) => v.nullishAsync(schema, {}),
      nonNullable: (schema) => v.nonNullableAsync(schema),
      readonly: (schema) => v.pipeAsync(schema, v.readonly(), v.description("text")),
      brand: (schema) => v.pipeAsync(schema, v.brand("Brand")),
      transform: (schema) => v.pipeAsync(schema, v.transform(same)),
      preprocess: (schema) => v.pipeAsync(v.unknown(), v.transform(same), schema),
      check: (schema) => v.pipeAsync(schema, v.check(always)),
      "async check": (schema) =>
        v.pipeAsync(
          schema,
          v.checkAsync(async () => true),
        ),
    },
  },
  ArkType: {
    object: (fields, isStrict) =>
      type({
        ...Object.fromEntries(
          Object.entries(fields).map(([key, field]) => (field[OPTIONAL] ? [`${key}?`, field[OPTIONAL]] : [key, field])),
        ),
        ...(isStrict && { "+": "reject" }),
      }),
    string: type.string,
    date: type.Date,
    objectId: type.instanceOf(ObjectId),
    literal: (value) => type.unit(value),
    array: (item) => item.array(),
    optional: (field) => ({ [OPTIONAL]: field }),
    tagged: ([first, second]) => first.or(second),
    upTo: (most) => type.number.atMost(most),
    rule: (schema, faultOf, key) =>
      schema.narrow(
        (value, context) => !faultOf(value) || context.reject({ relativePath: [key], message: faultOf(value) }),
      ),
    wrappers: {
      union: (schema, { other }) => schema.or(other),
      "union with null": (schema) => schema.or("null"),
      intersection: (schema) => schema.and("object"),
      readonly: (schema) => schema.readonly(),
      brand: (schema) => schema.brand("Brand"),
      morph: (schema) => schema.pipe(same),
      preprocess: (schema) => type("object").pipe(same, schema),
      narrow: (schema) => schema.narrow(always),
      alias: (schema) => scope({ inner: schema, outer: "inner" }).export().outer,
    },
  },
};

/** Shows nothing but `validate`, like a schema of a library that rolepipe has never heard of. */
export const opaque = (schema) => ({
  "~standard": { version: 1, vendor: "unheard-of", validate: (value) => schema["~standard"].validate(value) },
});

/** Stands first in a list of wrappers, since most libraries want a plain object there. */
export const TAGGED = "tagged union";

/** The other member of a union has another tag, and lets any number through. */
function wrappedObject(library, fields, isStrict, names) {
  const anyNumber = library.optional(library.upTo(1e9));
  const lax = Object.keys(fields).filter((key) => ["cost", "level", "n"].includes(key));
  const other = library.object(
    { kind: library.literal("other"), ...Object.fromEntries(lax.map((key) => [key, anyNumber])) },
    isStrict,
  );
  const wrap = (schema, name) => {
    if (typeof name === "function") return name(schema);
    return name === TAGGED ? library.tagged([other, schema]) : library.wrappers[name](schema, { other, isStrict });
  };
  return names.reduce(wrap, library.object({ kind: library.literal("own"), ...fields }, isStrict));
}

/**
 * `root`, `meta` and `item` list the wrappers of the three objects, from the inside out. The rule `start <= end` comes after
 * `ruleAt` of the root's, and quotes the hidden field.
 */
export function schemaOf(library, { isStrict, root = [], meta = [], item = [], ruleAt = 0 }) {
  const { string, upTo, optional } = library;
  const nested = (key, names) =>
    wrappedObject(library, { [key]: upTo(5), secret: string, tag: optional(string) }, isStrict, names);
  const fields = {
    name: string,
    secret: string,
    cost: upTo(10),
    start: upTo(100),
    end: upTo(100),
    note: optional(string),
    at: optional(library.date),
    ref: optional(library.objectId),
    meta: nested("level", meta),
    items: library.array(nested("n", item)),
  };
  const faultOf = (value) => value?.start > value?.end && `too late for ${value.secret}`;
  const place = root[0] === TAGGED ? Math.max(ruleAt, 1) : ruleAt;
  const withRule = root.toSpliced(place, 0, (schema) => library.rule(schema, faultOf, "end"));
  return wrappedObject(library, fields, isStrict, withRule);
}
