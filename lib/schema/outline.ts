// How a schema is put together, in the same terms for every library. Standard Schema does not say. Standard JSON Schema would not
// do: Valibot, zod/mini and Zod 3 lack it, and it leaves out the rules and transforms.

import type { StandardSchema, Validate } from "./standard";

export interface ObjectOutline {
  kind: "object";
  fields: Map<string, StandardSchema>;
  /** What it does with keys that it does not name. It has "taken" them only if it declares that they belong. */
  others: "refused" | "ignored" | "taken";
  /** The same schema, less these fields. */
  omit(names: string[]): StandardSchema;
}

export interface UnionOutline {
  kind: "union";
  members: StandardSchema[];
  /** The field that says which member applies. */
  tag?: string | undefined;
  /** A value may fit only one member. */
  isExclusive?: boolean;
}

export interface IntersectionOutline {
  kind: "intersection";
  parts: StandardSchema[];
  /** A key is unknown only if every part refuses it. */
  sharesKeys: boolean;
}

export interface Stage extends StandardSchema {
  /** It is a refinement: it expects a value of the right type, and hands it on. */
  isRule?: boolean;
  /** It is a transform that has no way to report an issue. */
  onlyConverts?: boolean;
}

export type Outline =
  | ObjectOutline
  | UnionOutline
  | IntersectionOutline
  /** Each stage is given the output of the one before. A wrapper that changes nothing for an object is a pipe of one. */
  | { kind: "pipe"; stages: Stage[] }
  | { kind: "array"; item: StandardSchema }
  | { kind: "tuple"; items: StandardSchema[] }
  /** The value chooses the schema. `fixed` is the schema, if it seems to be the same for all. */
  | { kind: "lazy"; resolve(value: unknown): StandardSchema | Promise<StandardSchema>; fixed?: StandardSchema }
  /** It accepts no plain object and no array. */
  | { kind: "scalar"; isLiteral: boolean }
  /** Its structure cannot be read, apart from the `values` of a record. */
  | { kind: "opaque"; values?: StandardSchema };

export const SCALAR: Outline = { kind: "scalar", isLiteral: false };
/** It lists the values that it accepts, as a union's tag does. */
export const LITERAL: Outline = { kind: "scalar", isLiteral: true };
export const OPAQUE: Outline = { kind: "opaque" };

// The names that Zod and Valibot give to such types. Zod 3's are in lower case here.
const SCALARS = new Set("string number boolean bigint date null undefined void never nan template_literal".split(" "));
const LITERALS = new Set(["literal", "enum", "nativeenum", "picklist"]);

export function scalarOutline(type: string): Outline | undefined {
  return LITERALS.has(type) ? LITERAL : SCALARS.has(type) ? SCALAR : undefined;
}

export function pipe(...stages: Stage[]): Outline {
  return { kind: "pipe", stages };
}

export function transform(validate: Validate, canReport: boolean): Stage {
  return { "~standard": { validate }, onlyConverts: !canReport };
}

export function rule(validate: Validate): Stage {
  return { "~standard": { validate }, isRule: true };
}
