// The outlines of Valibot.

import { OPAQUE, type Outline, pipe, rule, SCALAR, scalarOutline, type Stage, transform } from "./outline";
import { type StandardResult, type StandardSchema, type Validate, withoutKeys } from "./standard";

/** A schema or an action. Each `type` has only its own few of these. */
export interface Valibot extends StandardSchema {
  kind: string;
  type: string;
  pipe?: Valibot[];
  entries: Record<string, Valibot>;
  rest?: Valibot;
  item: Valibot;
  value: Valibot;
  items: Valibot[];
  options: Valibot[];
  key?: string;
  wrapped?: Valibot;
  class?: unknown;
  getter(value: unknown): Valibot | Promise<Valibot>;
  /** The function that made it. */
  reference(entries: object, rest?: Valibot): Valibot;
  "~run"(dataset: object, config: object): StandardResult | Promise<StandardResult>;
}

const ONLY_FOR_TYPES = new Set(["brand", "flavor", "readonly"]);

export function valibotOutline(schema: Valibot): Outline {
  const { type, rest } = schema;
  if (schema.pipe) return pipe(...schema.pipe.flatMap(stagesOf));
  if (type === "instance" && schema.class !== Object) return SCALAR;
  if (schema.wrapped) return pipe(schema.wrapped);
  switch (type) {
    case "object":
    case "strict_object":
    case "loose_object":
    case "object_with_rest":
      return {
        kind: "object",
        fields: new Map(Object.entries(schema.entries)),
        others:
          type === "object" ? "ignored" : type === "strict_object" || rest?.type === "never" ? "refused" : "taken",
        omit: (names) => schema.reference(withoutKeys(schema.entries, names), rest),
      };
    case "array":
      return { kind: "array", item: schema.item };
    case "tuple":
    case "strict_tuple":
    case "tuple_with_rest":
      return { kind: "tuple", items: rest ? [...schema.items, rest] : schema.items };
    case "union":
    case "variant":
      return { kind: "union", members: schema.options, tag: schema.key };
    case "record":
      return { kind: "opaque", values: schema.value };
    case "intersect":
      return { kind: "intersection", parts: schema.options, sharesKeys: false };
    case "lazy":
      return { kind: "lazy", resolve: (value) => schema.getter(value), fixed: fixedSchema(schema) };
    default:
      return scalarOutline(type) ?? OPAQUE;
  }
}

function stagesOf(item: Valibot): Stage[] {
  if (item.kind === "schema") return [item];
  if (item.kind === "metadata" || ONLY_FOR_TYPES.has(item.type)) return [];
  const run: Validate = (value) => item["~run"]({ typed: true, value }, {});
  return [item.kind === "validation" ? rule(run) : transform(run, item.type !== "transform")];
}

/** A getter is given the value, but most take no argument. */
function fixedSchema(schema: Valibot): Valibot | undefined {
  const inner = schema.getter.length === 0 ? schema.getter(undefined) : undefined;
  if (!(inner instanceof Promise)) return inner;
  inner.catch(() => {});
  return undefined;
}
