// The outlines of Zod 3, Zod 4 and zod/mini.

import { OPAQUE, type Outline, pipe, rule, SCALAR, scalarOutline, transform } from "./outline";
import { type StandardSchema, type Validate, withoutKeys } from "./standard";

/** What the definitions of both versions have. Each type has only its own few of these. */
interface Definition {
  valueType: StandardSchema;
  items: StandardSchema[];
  rest?: StandardSchema | null;
  options: StandardSchema[];
  discriminator?: string;
  inclusive?: boolean;
  left: StandardSchema;
  right: StandardSchema;
  in: StandardSchema;
  out: StandardSchema;
  innerType: StandardSchema;
  getter(): StandardSchema;
}

interface Zod3 extends StandardSchema {
  _def: Definition & {
    typeName: string;
    shape(): Record<string, Zod3>;
    unknownKeys: string;
    catchall: Zod3;
    type: Zod3;
    schema: Zod3;
    effect: { type: string; transform?(value: unknown, context: unknown): unknown };
  };
}

interface Zod4 extends StandardSchema {
  _zod: {
    def: Definition4;
    constr: new (definition: Definition4) => Zod4;
    bag: { Class?: unknown };
    parse: Parse;
    /** `parse`, and then the checks. */
    run: Parse;
  };
}

interface Definition4 extends Definition {
  type: string;
  checks?: unknown[];
  shape: Record<string, Zod4>;
  catchall?: Zod4;
  element: Zod4;
  transform?(value: unknown, payload: Payload): unknown;
}

type Payload = { value: unknown };
type Parse = (payload: Payload) => Payload | Promise<Payload>;

const WRAPPERS = new Set("optional nonoptional nullable default prefault catch readonly".split(" "));

export function zodOutline(schema: StandardSchema): Outline {
  return "_zod" in schema ? ofZod4(schema as Zod4) : ofZod3(schema as Zod3);
}

/** For the types that both versions define alike. */
function ofEither(type: string, def: Definition): Outline {
  if (WRAPPERS.has(type)) return pipe(def.innerType);
  switch (type) {
    case "tuple":
      return { kind: "tuple", items: def.rest ? [...def.items, def.rest] : def.items };
    case "union":
    case "discriminatedunion":
      return { kind: "union", members: def.options, tag: def.discriminator, isExclusive: def.inclusive === false };
    case "lazy":
      return pipe(def.getter());
    case "record":
      return { kind: "opaque", values: def.valueType };
    default:
      return scalarOutline(type) ?? OPAQUE;
  }
}

/** Zod keeps what the getters of a shape give when it is first read, and they may name a module that is still loading. */
function shapeOf(def: Definition4): Definition4["shape"] {
  const getter = Object.getOwnPropertyDescriptor(def, "shape")?.get as { raw?: Definition4["shape"] } | undefined;
  return getter?.raw ?? def.shape;
}

function ofZod4(schema: Zod4): Outline {
  const { def, constr, bag } = schema._zod;
  if (def.type === "custom" && bag.Class && bag.Class !== Object) return SCALAR;
  const changed = (changes: Partial<Definition4>): Zod4 => {
    const properties = { ...Object.getOwnPropertyDescriptors(def), ...Object.getOwnPropertyDescriptors(changes) };
    return new constr(Object.defineProperties({}, properties) as Definition4);
  };
  // Zod has no way to run a check alone. So this is a copy of the schema that does `parse` in place of its own work.
  const alone = (checks: unknown[], parse: Parse): Validate => {
    const copy = changed({ checks });
    copy._zod.parse = parse;
    if (checks.length === 0) copy._zod.run = parse;
    return copy["~standard"].validate;
  };
  if (def.checks?.length && !scalarOutline(def.type))
    return pipe(changed({ checks: [] }), ...def.checks.map((check) => rule(alone([check], (payload) => payload))));
  switch (def.type) {
    case "object":
      return {
        kind: "object",
        fields: new Map(Object.entries(shapeOf(def))),
        others: !def.catchall ? "ignored" : def.catchall._zod.def.type === "never" ? "refused" : "taken",
        omit: (names) => changed({ shape: withoutKeys(def.shape, names) }),
      };
    case "array":
      return { kind: "array", item: def.element };
    case "intersection":
      return { kind: "intersection", parts: [def.left, def.right], sharesKeys: true };
    case "transform":
      return pipe(transform(schema["~standard"].validate, def.transform!.length > 1));
    case "pipe": {
      if (!def.transform) return pipe(def.in, def.out);
      const decode = async (payload: Payload): Promise<Payload> =>
        Object.assign(payload, { value: await def.transform!(payload.value, payload) });
      return pipe(def.in, transform(alone([], decode), true), def.out);
    }
    default:
      return ofEither(def.type, def);
  }
}

const accept = ({ data }: { data: unknown }): object => ({ status: "valid", value: data });
/** Stands inside an effect of Zod 3, so that the effect runs alone. */
const ANYTHING = { _parseSync: accept, _parseAsync: async (input: { data: unknown }) => accept(input) };

function ofZod3(schema: Zod3): Outline {
  const def = schema._def;
  const type = def.typeName.replace(/^Zod/, "").toLowerCase();
  const changed = (changes: object): Zod3 =>
    new (schema.constructor as new (definition: Definition) => Zod3)({ ...def, ...changes });
  switch (type) {
    case "object": {
      const takesOthers = def.unknownKeys === "passthrough" || def.catchall._def.typeName !== "ZodNever";
      return {
        kind: "object",
        fields: new Map(Object.entries(def.shape())),
        others: takesOthers ? "taken" : def.unknownKeys === "strict" ? "refused" : "ignored",
        omit: (names) => changed({ shape: () => withoutKeys(def.shape(), names) }),
      };
    }
    case "array":
      return { kind: "array", item: def.type };
    case "intersection":
      return { kind: "intersection", parts: [def.left, def.right], sharesKeys: false };
    case "branded":
      return pipe(def.type);
    case "pipeline":
      return pipe(def.in, def.out);
    case "effects": {
      const { validate } = changed({ schema: ANYTHING })["~standard"];
      const stage = def.effect.transform ? transform(validate, def.effect.transform.length > 1) : rule(validate);
      return def.effect.type === "preprocess" ? pipe(stage, def.schema) : pipe(def.schema, stage);
    }
    default:
      return ofEither(type, def);
  }
}
