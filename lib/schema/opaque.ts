// Tests a schema whose structure cannot be read, by validating made-up documents.

import type { Document } from "mongodb";
import { type Issue, issuesOrNone, type StandardSchema, textOf } from "./standard";

/** No field's schema accepts it, unless that accepts anything. */
const INVALID_VALUE = Symbol("no value");
/** Added to a key, it makes one that no schema names. */
const UNKNOWN_SUFFIX = "_f3a1c9e7";
const MOST_TESTED_KEYS = 100;

/**
 * Those of `keys` that `issues` refuse as unknown: the schema says just the same of a key that it cannot know, with a value
 * that it cannot accept. To be valid without a key would prove nothing, since the key may be optional or switch on a rule.
 */
export async function unknownAmong(
  schema: StandardSchema,
  document: Document,
  issues: Issue[],
  keys: string[],
): Promise<string[]> {
  const reported = textOfAll(issues);
  const named = keys.filter((key) => reported.includes(JSON.stringify(key).slice(1, -1)));
  const unknown: string[] = [];
  for (const key of named.slice(0, MOST_TESTED_KEYS)) {
    const entries = Object.entries(document).map((entry) =>
      entry[0] === key ? [key + UNKNOWN_SUFFIX, INVALID_VALUE] : entry,
    );
    const renamed = await issuesOrNone(schema, Object.fromEntries(entries));
    if (renamed.some((issue) => textOf(issue).includes(UNKNOWN_SUFFIX)) && textOfAll(renamed) === reported)
      unknown.push(key);
  }
  return unknown;
}

function textOfAll(issues: Issue[]): string {
  return issues
    .map((issue) => textOf(issue).replaceAll(UNKNOWN_SUFFIX, ""))
    .sort()
    .join();
}

/** A fault, such as a union's missing tag, can stop a schema before it gets to these fields. */
export async function looksAt(schema: StandardSchema, document: Document, keys: string[]): Promise<boolean> {
  const issues = await issuesOrNone(schema, {
    ...document,
    ...Object.fromEntries(keys.map((key) => [key, INVALID_VALUE])),
  });
  const faulty = new Set(issues.map(({ path }) => path[0]));
  return keys.every((key) => faulty.has(key));
}
