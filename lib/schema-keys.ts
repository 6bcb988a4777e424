// Standard Schema says nothing of an object's keys. Zod and Valibot show them, each in its own way.

interface Known {
  shape?: unknown;
  entries?: unknown;
  type?: unknown;
  wrapped?: unknown;
  item?: unknown;
  element?: unknown;
  _def?: {
    innerType?: unknown;
    schema?: unknown;
    unknownKeys?: string;
    catchall?: { _def?: { type?: string; typeName?: string } };
  };
}

function shapeOf({ shape, entries }: Known): Record<string, unknown> | undefined {
  const fields = shape ?? entries;
  return typeof fields === "object" && fields !== null ? (fields as Record<string, unknown>) : undefined;
}

/** The fields of an object's schema. */
export function fieldsOf(schema: object): string[] | undefined {
  const shape = shapeOf(schema);
  return shape && Object.keys(shape);
}

/** The same, if it takes no others. */
export function keysOf(schema: object): string[] | undefined {
  const { type, _def: definition } = schema as Known;
  const rest = definition?.catchall?._def;
  const takesOthers =
    type === "loose_object" ||
    type === "object_with_rest" ||
    definition?.unknownKeys === "passthrough" ||
    (rest !== undefined && rest.type !== "never" && rest.typeName !== "ZodNever");
  return takesOthers ? undefined : fieldsOf(schema);
}

/** The same, for the objects at a path. It reaches through arrays. */
export function keysAt(schema: object, [first, ...rest]: string[]): string[] | undefined {
  if (first === undefined) return keysOf(schema);
  const shape = shapeOf(schema);
  const field = shape && Object.hasOwn(shape, first) ? unwrapped(shape[first]) : undefined;
  return field && keysAt(field, rest);
}

/** Without what makes it optional, nullable or an array. An enum has `entries` too, so only an object will do. */
function unwrapped(schema: unknown): object | undefined {
  if (typeof schema !== "object" || schema === null) return undefined;
  const { wrapped, item, element, shape, type, _def: definition } = schema as Known;
  const inner = wrapped ?? item ?? element ?? definition?.innerType ?? definition?.schema;
  if (inner) return unwrapped(inner);
  return shape !== undefined || String(type).includes("object") ? schema : undefined;
}
