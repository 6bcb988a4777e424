// The outlines of Zod 3.

import { LITERAL, OPAQUE, type Outline, pipe, rule, SCALAR, transform } from "./outline";
import { type StandardSchema, withoutKeys } from "./standard";

export interface Zod3 extends StandardSchema {
  _def: Definition;
}

/** Each `typeName` has only its own few of these. */
interface Definition {
  typeName: string;
  shape(): Record<string, Zod3>;
  unknownKeys: string;
  catchall: Zod3;
  valueType: Zod3;
  type: Zod3;
  items: Zod3[];
  rest: Zod3 | null;
  options: Zod3[];
  discriminator?: string;
  left: Zod3;
  right: Zod3;
  in: Zod3;
  out: Zod3;
  schema: Zod3;
  effect: { type: string; transform?(value: unknown, context: unknown): unknown };
  innerType: Zod3;
  getter(): Zod3;
}

const SCALARS = new Set("String Number Boolean BigInt Date Null Undefined Void Never NaN".split(" "));
const WRAPPERS = new Set("Optional Nullable Default Catch Readonly".split(" "));

const accept = ({ data }: { data: unknown }): object => ({ status: "valid", value: data });
/** Stands inside an effect, so that the effect runs alone. */
const ANYTHING = { _parseSync: accept, _parseAsync: async (input: { data: unknown }) => accept(input) };

export function zod3Outline(schema: Zod3): Outline {
  const def = schema._def;
  const type = def.typeName.replace(/^Zod/, "");
  const changed = (changes: object): Zod3 =>
    new (schema.constructor as new (definition: Definition) => Zod3)({ ...def, ...changes });
  if (["Literal", "Enum", "NativeEnum"].includes(type)) return LITERAL;
  if (SCALARS.has(type)) return SCALAR;
  if (WRAPPERS.has(type)) return pipe(def.innerType);
  switch (type) {
    case "Object": {
      const takesOthers = def.unknownKeys === "passthrough" || def.catchall._def.typeName !== "ZodNever";
      return {
        kind: "object",
        fields: new Map(Object.entries(def.shape())),
        others: takesOthers ? "taken" : def.unknownKeys === "strict" ? "refused" : "ignored",
        omit: (names) => changed({ shape: () => withoutKeys(def.shape(), names) }),
      };
    }
    case "Array":
      return { kind: "array", item: def.type };
    case "Tuple":
      return { kind: "tuple", items: def.rest ? [...def.items, def.rest] : def.items };
    case "Union":
    case "DiscriminatedUnion":
      return { kind: "union", members: def.options, tag: def.discriminator };
    case "Intersection":
      return { kind: "intersection", parts: [def.left, def.right], sharesKeys: false };
    case "Lazy":
      return pipe(def.getter());
    case "Branded":
      return pipe(def.type);
    case "Record":
      return { kind: "opaque", values: def.valueType };
    case "Pipeline":
      return pipe(def.in, def.out);
    case "Effects": {
      const { validate } = changed({ schema: ANYTHING })["~standard"];
      const stage = def.effect.transform ? transform(validate, def.effect.transform.length > 1) : rule(validate);
      return def.effect.type === "preprocess" ? pipe(stage, def.schema) : pipe(def.schema, stage);
    }
    default:
      return OPAQUE;
  }
}
