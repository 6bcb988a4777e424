// The outlines of Zod 4 and zod/mini.

import { LITERAL, OPAQUE, type Outline, pipe, rule, SCALAR, transform } from "./outline";
import { type StandardSchema, type Validate, withoutKeys } from "./standard";

interface Payload {
  value: unknown;
}

type Parse = (payload: Payload) => Payload | Promise<Payload>;

export interface Zod extends StandardSchema {
  _zod: {
    def: Definition;
    constr: new (definition: Definition) => Zod;
    bag: { Class?: unknown };
    parse: Parse;
    /** `parse`, and then the checks. */
    run: Parse;
  };
}

/** Each `type` has only its own few of these. */
interface Definition {
  type: string;
  checks?: unknown[];
  shape: Record<string, Zod>;
  catchall?: Zod;
  element: Zod;
  valueType: Zod;
  items: Zod[];
  rest?: Zod | null;
  options: Zod[];
  discriminator?: string;
  inclusive?: boolean;
  left: Zod;
  right: Zod;
  in: Zod;
  out: Zod;
  transform?(value: unknown, payload: Payload): unknown;
  innerType: Zod;
  getter(): Zod;
}

const SCALARS = new Set("string number boolean bigint date null undefined void never nan template_literal".split(" "));
const WRAPPERS = new Set("optional nonoptional nullable default prefault catch readonly".split(" "));

/** Zod keeps what the getters of a shape give when it is first read, and they may name a module that is still loading. */
function shapeOf(def: Definition): Definition["shape"] {
  const getter = Object.getOwnPropertyDescriptor(def, "shape")?.get as { raw?: Definition["shape"] } | undefined;
  return getter?.raw ?? def.shape;
}

export function zodOutline(schema: Zod): Outline {
  const { def, constr, bag } = schema._zod;
  if (def.type === "literal" || def.type === "enum") return LITERAL;
  if (SCALARS.has(def.type) || (def.type === "custom" && bag.Class && bag.Class !== Object)) return SCALAR;
  const changed = (changes: Partial<Definition>): Zod => {
    const properties = { ...Object.getOwnPropertyDescriptors(def), ...Object.getOwnPropertyDescriptors(changes) };
    return new constr(Object.defineProperties({}, properties) as Definition);
  };
  // Zod has no way to run a check alone. So this is a copy of the schema that does `parse` in place of its own work.
  const alone = (checks: unknown[], parse: Parse): Validate => {
    const copy = changed({ checks });
    copy._zod.parse = parse;
    if (checks.length === 0) copy._zod.run = parse;
    return copy["~standard"].validate;
  };
  if (def.checks?.length)
    return pipe(changed({ checks: [] }), ...def.checks.map((check) => rule(alone([check], (payload) => payload))));
  if (WRAPPERS.has(def.type)) return pipe(def.innerType);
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
    case "tuple":
      return { kind: "tuple", items: def.rest ? [...def.items, def.rest] : def.items };
    case "union":
      return { kind: "union", members: def.options, tag: def.discriminator, isExclusive: def.inclusive === false };
    case "intersection":
      return { kind: "intersection", parts: [def.left, def.right], sharesKeys: true };
    case "lazy":
      return pipe(def.getter());
    case "transform":
      return pipe(transform(schema["~standard"].validate, def.transform!.length > 1));
    case "pipe": {
      if (!def.transform) return pipe(def.in, def.out);
      const decode = async (payload: Payload): Promise<Payload> =>
        Object.assign(payload, { value: await def.transform!(payload.value, payload) });
      return pipe(def.in, transform(alone([], decode), true), def.out);
    }
    case "record":
      return { kind: "opaque", values: def.valueType };
    default:
      return OPAQUE;
  }
}
