// What can be learnt of a schema that shows nothing of itself, by giving it documents that were made up for the purpose.

import type { Document } from "mongodb";
import { type Issue, issuesOrNone, type StandardSchema, textOf } from "./standard";

/** No field's schema accepts it, unless that accepts anything. */
const ALIEN = Symbol("no value");
/** Added to a key, it makes one that no schema names. */
const STRANGE = "_f3a1c9e7";
const MOST_PROBES = 100;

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
  const said = textOfAll(issues);
  const named = keys.filter((key) => said.includes(JSON.stringify(key).slice(1, -1)));
  const unknown: string[] = [];
  for (const key of named.slice(0, MOST_PROBES)) {
    const entries = Object.entries(document).map((entry) => (entry[0] === key ? [key + STRANGE, ALIEN] : entry));
    const probed = await issuesOrNone(schema, Object.fromEntries(entries));
    if (probed.some((issue) => textOf(issue).includes(STRANGE)) && textOfAll(probed) === said) unknown.push(key);
  }
  return unknown;
}

function textOfAll(issues: Issue[]): string {
  return issues
    .map((issue) => textOf(issue).replaceAll(STRANGE, ""))
    .sort()
    .join();
}

/** A fault, such as a union's missing tag, can stop a schema before it gets to these fields. */
export async function looksAt(schema: StandardSchema, document: Document, keys: string[]): Promise<boolean> {
  const issues = await issuesOrNone(schema, { ...document, ...Object.fromEntries(keys.map((key) => [key, ALIEN])) });
  const faulty = new Set(issues.map(({ path }) => path[0]));
  return keys.every((key) => faulty.has(key));
}
