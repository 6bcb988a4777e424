import { BSON } from "mongodb";
import { Tag } from "./format";
import { copyScalar, documentOf, isSpecialKey } from "./values";

/** Parsed wire text. */
export type Template = null | boolean | number | string | readonly Template[];

/** A reply as JSON. A value in it is `{ $: template }`. */
export type ReplyTemplate = null | boolean | number | string | ReplyTemplate[] | { [name: string]: ReplyTemplate };

/** What a template's slots stand for. */
export interface Fillings {
  request: readonly unknown[];
  config: readonly unknown[];
  stored: readonly unknown[];
  /** Is applied to the BSON values that are made here. */
  finish?: (<T>(data: T) => T) | undefined;
}

/** A new reply every time: it shares nothing with the template or the policy. */
export function fillReply(template: ReplyTemplate, fillings: Fillings): unknown {
  if (typeof template !== "object" || template === null) return template;
  if (Array.isArray(template)) return template.map((item) => fillReply(item, fillings));
  if (Object.hasOwn(template, "$")) return fill(template.$ as Template, fillings);
  const reply: Record<string, unknown> = {};
  for (const name of Object.keys(template)) reply[name] = fillReply(template[name]!, fillings);
  return reply;
}

export function fill(template: Template, fillings: Fillings): unknown {
  if (typeof template !== "object" || template === null) return template;
  switch (template[0] as Tag) {
    case Tag.Doc:
      return fillDocument(template, fillings);
    case Tag.Array: {
      const items: unknown[] = [];
      for (let index = 1; index < template.length; index++) items.push(fill(template[index]!, fillings));
      return items;
    }
    case Tag.RequestSlot:
      return fillings.request[template[1] as number];
    case Tag.ConfigSlot:
      return finished(copyScalar(fillings.config[template[1] as number]), fillings);
    case Tag.Pattern:
      return finished(exactPattern(String(fill(template[1]!, fillings))), fillings);
    case Tag.Run: {
      const values = fillings.request[template[1] as number] as unknown[];
      const asPattern = (value: unknown): unknown => (isText(value) ? exactPattern(String(value)) : value);
      return template[2] ? finished(values.map(asPattern), fillings) : values;
    }
    case Tag.Sum: {
      const [, slot, times, plus, most] = template as [Tag, number, number, number, number];
      return Math.min((fillings.request[slot] as number) * times + plus, most);
    }
    case Tag.FarDate:
      // The driver asks a date for its time, and knows no range.
      return Object.assign(new Date(NaN), { getTime: () => template[1] });
    default:
      return fillings.stored[template[1] as number];
  }
}

function fillDocument(template: readonly Template[], fillings: Fillings): unknown {
  const document: Record<string, unknown> = {};
  let index = 1;
  for (; index < template.length && !isSpecialKey(template[index] as string); index += 2)
    document[template[index] as string] = fill(template[index + 1]!, fillings);
  if (index === template.length) return document;
  const entries = Object.entries(document);
  for (; index < template.length; index += 2)
    entries.push([template[index] as string, fill(template[index + 1]!, fillings)]);
  return documentOf(entries);
}

function finished<T>(data: T, { finish }: Fillings): T {
  return finish ? finish(data) : data;
}

function isText(value: unknown): boolean {
  return typeof value === "string" || (value as { _bsontype?: unknown })._bsontype === "BSONSymbol";
}

/** Matches this text and no other. `$` would also match before a final newline. */
function exactPattern(text: string): BSON.BSONRegExp {
  const escaped = text.replace(/[^\w\u0080-\uffff]/g, (mark) => `\\x{${mark.charCodeAt(0).toString(16)}}`);
  return new BSON.BSONRegExp(`^${escaped}\\z`);
}
