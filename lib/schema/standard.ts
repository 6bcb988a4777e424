// Runs a schema through the one interface that every library has: https://standardschema.dev.

import type { Document } from "mongodb";
import type { SchemaIssue } from "../../index";
import { isPlainObject } from "../wire/values";

export type Issue = Omit<SchemaIssue, "index">;

export interface StandardSchema {
  "~standard": { vendor?: string; validate: Validate };
}

export type Validate = (value: unknown) => StandardResult | Promise<StandardResult>;

export interface StandardResult {
  value?: unknown;
  issues?: readonly { message: string; path?: readonly (PropertyKey | { key: unknown })[] }[];
}

/** For one document. A long array can have an issue in each element. */
export const MOST_ISSUES = 1000;

/** Only the message and the keys of an issue are kept: a library's own can hold the whole document. */
export async function validate(schema: StandardSchema, value: unknown): Promise<{ issues: Issue[]; output: unknown }> {
  // A transform may change its argument in place, and the same value is often validated again.
  const result = await schema["~standard"].validate(copyOf(value));
  if (!result.issues) return { issues: [], output: result.value };
  const issues: Issue[] = [];
  const counts = new Map<string | number | undefined, number>();
  for (const { message, path = [] } of result.issues) {
    const root = path[0] === undefined ? undefined : keyOf(path[0]);
    counts.set(root, (counts.get(root) ?? 0) + 1);
    if (counts.get(root)! <= MOST_ISSUES) issues.push({ message, path: Array.from(path, keyOf) });
  }
  // The count changes with the issues that are left out, so a new one among them is still noticed.
  for (const [root, count] of counts) {
    if (count > MOST_ISSUES) issues.push({ message: `${count} issues in all`, path: root === undefined ? [] : [root] });
  }
  return { issues, output: result.value };
}

/** For a value that was never meant to be valid, and on which a rule of the schema may throw. */
export async function issuesOrNone(schema: StandardSchema, value: unknown): Promise<Issue[]> {
  return (await validate(schema, value).catch(() => undefined))?.issues ?? [];
}

export function textOf({ path, message }: Issue): string {
  return JSON.stringify([path, message]);
}

export function withoutKeys(document: Document, keys: Iterable<string>): Document {
  const removed = new Set(keys);
  if (removed.size === 0) return document;
  return Object.fromEntries(Object.entries(document).filter(([key]) => !removed.has(key)));
}

function copyOf(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(copyOf);
  if (!isPlainObject(value)) return value;
  const copy = { ...value };
  for (const key of Object.keys(copy)) copy[key] = copyOf(copy[key]);
  return copy;
}

export function keyOf(step: PropertyKey | { key: unknown }): string | number {
  const key = typeof step === "object" ? step.key : step;
  return typeof key === "number" ? key : String(key);
}
