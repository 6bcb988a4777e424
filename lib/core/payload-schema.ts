// The `payload` option: a schema that parses each payload before a placeholder reads it.

import { ConfigError, PayloadError } from "../errors";
import { Schema } from "../schema";
import { namesOf, objectsAt } from "../schema/keys";
import { plainKeysAt } from "../schema/plain-keys";
import { keyOf, type StandardSchema } from "../schema/standard";

export type ParsePayload = (payload: unknown) => unknown;

/** `placeholders` are the config's, each as its parts. */
export function payloadParser(given: unknown, placeholders: string[][]): ParsePayload | undefined {
  if (!Schema.from(given, "payload")) return undefined;
  const schema = given as StandardSchema;
  for (const parts of placeholders) requireKnown(schema, parts);
  return (payload) => {
    let result: ReturnType<StandardSchema["~standard"]["validate"]>;
    try {
      result = schema["~standard"].validate(payload);
    } catch {
      // What it throws can quote a value.
      throw refusal("has thrown an error");
    }
    if (result instanceof Promise) {
      result.catch(() => {});
      throw refusal("is asynchronous, or has thrown an error");
    }
    if (!result.issues) return result.value;
    throw refusal("rejects the payload", knownPart(schema, Array.from(result.issues[0]?.path ?? [], keyOf)));
  };
}

function refusal(what: string, path?: string): PayloadError {
  return new PayloadError("INVALID_PAYLOAD_VALUE", `the payload schema ${what}`, path);
}

function requireKnown(schema: StandardSchema, parts: string[]): void {
  for (const [depth, part] of parts.entries()) {
    // The keys would be those of an array's elements.
    if (depth > 0 && /^(\d+|length)$/.test(part)) return;
    const keys = plainKeysAt(schema, parts.slice(0, depth));
    if (!keys || keys.includes(part)) continue;
    const message = `the payload schema lacks %%${parts.join(".")}: it has ${keys.join(", ") || "no key"} there`;
    throw new ConfigError("INVALID_CONFIG", message, "payload");
  }
}

/** The start of a path, as far as the schema names it. The key of a record is a value of the payload's. */
function knownPart(schema: StandardSchema, path: (string | number)[]): string {
  const parts = path.map(String);
  const end = parts.findIndex((part, depth) => !namesOf(objectsAt(schema, parts.slice(0, depth))).has(part));
  return parts.slice(0, end < 0 ? undefined : end).join(".");
}
