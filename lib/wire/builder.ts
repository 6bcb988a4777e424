// Turns a template that is used again and again into a function. Literals make a large pipeline several times faster
// than a walk over its template does.

import { compileFunction } from "node:vm";
import { fill, type Fillings, type ReplyTemplate, type Template } from "./decode";
import { Tag } from "./format";
import { isSpecialKey } from "./values";

/** Gives what `fillReply` would. */
export type Builder = (fillings: Fillings) => unknown;

export function builderOf(reply: ReplyTemplate): Builder {
  /** The parts that are left to `fill`. */
  const others: Template[] = [];
  // Only JSON text goes into the source, and that is always a literal.
  const literal = (scalar: null | boolean | number | string): string => JSON.stringify(scalar);
  // V8 copies a nested literal slowly, so each object and array is a statement of its own.
  const statements: string[] = [];
  const named = (expression: string): string => `v${statements.push(`const v${statements.length + 1}=${expression};`)}`;
  const array = (items: string[]): string => named(`[${items.join()}]`);
  const object = (fields: [string, string][]): string =>
    named(`{${fields.map(([key, value]) => `${literal(key)}:${value}`).join()}}`);

  function ofValue(template: Template): string {
    if (typeof template !== "object" || template === null) return literal(template);
    const [tag, ...items] = template;
    if (tag === Tag.Array) return array(items.map(ofValue));
    const keys = items.filter((_, index) => index % 2 === 0) as string[];
    if (tag !== Tag.Doc || keys.some(isSpecialKey)) return `fill(others[${others.push(template) - 1}],fillings)`;
    return object(keys.map((key, index) => [key, ofValue(items[2 * index + 1]!)]));
  }

  function ofReply(part: ReplyTemplate): string {
    if (typeof part !== "object" || part === null) return literal(part);
    if (Array.isArray(part)) return array(part.map(ofReply));
    if (Object.hasOwn(part, "$")) return ofValue(part.$ as Template);
    return object(Object.entries(part).map(([name, field]) => [name, ofReply(field)]));
  }

  const result = ofReply(reply);
  const source = `return (fillings) => {${statements.join("")}return ${result};};`;
  return compileFunction(source, ["fill", "others"])(fill, others) as Builder;
}
