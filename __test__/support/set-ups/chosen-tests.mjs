// Stands in for "node:test" in the test files, since Node 20 has no flag that leaves a test out by name.
import { test as realTest } from "node:test";
import { SET_UP } from "../database.mjs";
import { SET_UPS } from "./definitions.mjs";

export * from "node:test";

export const LEFT_OUT = Object.values(SET_UPS[SET_UP].leftOut ?? {}).flat();

/** Those of `LEFT_OUT` that a file has declared. */
export const met = [];

export function test(name, ...rest) {
  return LEFT_OUT.includes(name) ? void met.push(name) : realTest(name, ...rest);
}
