// The keys of a plain object schema. A config that names a field outside them is refused, so this must never learn new
// wrappers: a config that compiled has to go on compiling. `keys.ts` sees through the wrappers, for warnings.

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

/** The fields of an object's schema, if it takes no others. */
function keysOf(schema: object): string[] | undefined {
  const { type, _def: definition } = schema as Known;
  const rest = definition?.catchall?._def;
  const takesOthers =
    type === "loose_object" ||
    type === "object_with_rest" ||
    definition?.unknownKeys === "passthrough" ||
    (rest !== undefined && rest.type !== "never" && rest.typeName !== "ZodNever");
  const shape = takesOthers ? undefined : shapeOf(schema);
  return shape && Object.keys(shape);
}

/** The same, for the objects at a path. It reaches through arrays. */
export function plainKeysAt(schema: object, [first, ...rest]: string[]): string[] | undefined {
  if (first === undefined) return keysOf(schema);
  const shape = shapeOf(schema);
  const field = shape && Object.hasOwn(shape, first) ? unwrapped(shape[first]) : undefined;
  return field && plainKeysAt(field, rest);
}

/** Without what makes it optional, nullable or an array. An enum has `entries` too, so only an object will do. */
function unwrapped(schema: unknown): object | undefined {
  if (typeof schema !== "object" || schema === null) return undefined;
  const { wrapped, item, element, shape, type, _def: definition } = schema as Known;
  const inner = wrapped ?? item ?? element ?? definition?.innerType ?? definition?.schema;
  if (inner) return unwrapped(inner);
  return shape !== undefined || String(type).includes("object") ? schema : undefined;
}
