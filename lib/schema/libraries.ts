// Asks the right library for a schema's outline.

import { cached } from "../cached";
import { type ArkType, arkTypeOutline } from "./arktype";
import { OPAQUE, type Outline } from "./outline";
import type { StandardSchema } from "./standard";
import { type Valibot, valibotOutline } from "./valibot";
import { zodOutline } from "./zod";

let outlines = new WeakMap<StandardSchema, Outline>();

export function outlineOf(schema: StandardSchema): Outline {
  try {
    return cached(outlines, schema, read);
  } catch {
    // A lazy schema can name one that is not defined yet, and another version of a library can differ inside.
    return OPAQUE;
  }
}

/** When a config is compiled, a lazy schema may still name a module that has not loaded. */
export function forgetOutlines(): void {
  outlines = new WeakMap();
}

function read(schema: StandardSchema): Outline {
  switch (schema["~standard"].vendor) {
    case "zod":
      return zodOutline(schema);
    case "valibot":
      return valibotOutline(schema as Valibot);
    case "arktype":
      return arkTypeOutline(schema as ArkType);
    default:
      return OPAQUE;
  }
}
