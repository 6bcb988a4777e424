// The outlines of ArkType 2 and 3.

import { LITERAL, OPAQUE, type Outline, pipe, rule, SCALAR, transform } from "./outline";
import type { StandardSchema } from "./standard";

/** Each `kind` has only its own few of these. */
export interface ArkType extends StandardSchema {
  kind: string;
  inner: { in?: ArkType; morphs: (ArkType | Morph)[]; predicate?: unknown[]; structure?: Structure };
  $: { node(kind: string, inner: object): ArkType };
  /** Without its morphs and defaults. */
  in: ArkType;
  basis?: ArkType | null;
  domain?: string;
  proto?: unknown;
  branches: ArkType[];
  discriminant?: { path: PropertyKey[] } | null;
  resolution: ArkType;
  omit(...names: string[]): ArkType;
  pipe(morph: Morph): ArkType;
}

type Morph = (value: unknown) => unknown;

interface Structure {
  props: { key: string | symbol; value: ArkType }[];
  index?: unknown[];
  undeclared?: string;
  sequence?: { variadic?: ArkType; children: ArkType[] };
}

export function arkTypeOutline(schema: ArkType): Outline {
  const { inner } = schema;
  switch (schema.kind) {
    case "intersection":
      return inner.predicate || inner.structure ? constrained(schema) : schema.basis ? pipe(schema.basis) : OPAQUE;
    case "union": {
      const [tag, ...deeper] = schema.discriminant?.path ?? [];
      const isField = typeof tag === "string" && deeper.length === 0;
      return { kind: "union", members: schema.branches, tag: isField ? tag : undefined };
    }
    case "morph": {
      const alone = (morph: Morph): StandardSchema =>
        transform(schema.$.node("intersection", {}).pipe(morph)["~standard"].validate, morph.length > 1);
      const stages = inner.in ? [inner.in, ...inner.morphs] : inner.morphs;
      return pipe(...stages.map((stage) => ("~standard" in stage ? stage : alone(stage))));
    }
    case "alias":
      return pipe(schema.resolution);
    case "unit":
      return LITERAL;
    case "domain":
      return schema.domain === "object" ? OPAQUE : SCALAR;
    case "proto":
      return schema.proto === Array || schema.proto === Object ? OPAQUE : SCALAR;
    default:
      return OPAQUE;
  }
}

function constrained(schema: ArkType): Outline {
  const { predicate, ...rest } = schema.inner;
  if (predicate) {
    const base = schema.$.node("intersection", rest);
    const rules = predicate.map((one) =>
      rule(schema.$.node("intersection", { predicate: [one] })["~standard"].validate),
    );
    // A predicate sees the value before any morph of its fields.
    return base.in === base ? pipe(base, ...rules) : pipe(base.in, ...rules, base);
  }
  const { props, index, undeclared, sequence } = rest.structure!;
  if (sequence) {
    const { variadic, children } = sequence;
    return variadic && children.length === 1 ? { kind: "array", item: variadic } : { kind: "tuple", items: children };
  }
  return {
    kind: "object",
    fields: new Map(props.flatMap(({ key, value }) => (typeof key === "string" ? [[key, value]] : []))),
    others: index?.length ? "taken" : undeclared === "reject" ? "refused" : "ignored",
    omit: (names) => schema.omit(...names),
  };
}
