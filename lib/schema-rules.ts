// Zod and Valibot skip an object's rules across fields once any field has the wrong type. An old fault in one field
// would so switch those rules off for an update of the others.

import type { Document } from "mongodb";

interface ZodObject {
  shape: Record<string, { catch?(fallback: () => unknown): unknown }>;
  _def: { checks?: unknown[] };
  clone(definition: object): unknown;
}

interface ValibotPipe {
  entries: object;
  pipe: { "~run"(dataset: object, config: object): object | Promise<object> }[];
}

/** A schema that tries those rules on `document` in spite of its `faulty` root fields, if there are such rules. */
export function rulesInSpiteOf(schema: object, document: Document, faulty: Set<string>): unknown {
  const [zod, valibot] = [schema as Partial<ZodObject>, schema as Partial<ValibotPipe>];
  if (zod.shape && zod.clone && zod._def?.checks?.length) {
    const fields = Object.entries(zod.shape).map(([name, field]) => [
      name,
      (faulty.has(name) && field.catch?.(() => document[name])) || field,
    ]);
    return zod.clone({ ...zod._def, shape: Object.fromEntries(fields) });
  }
  const { entries, pipe } = valibot;
  if (!entries || !Array.isArray(pipe) || pipe.length < 2) return undefined;
  const validate = async (value: unknown): Promise<object> => {
    let dataset: object = { typed: true, value };
    for (const action of pipe.slice(1)) dataset = await action["~run"](dataset, {});
    return dataset;
  };
  return { ...schema, "~standard": { validate } };
}
