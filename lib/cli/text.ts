// Tables, colour and values, as text.

import { stripVTControlCharacters, styleText } from "node:util";
import { BSON } from "mongodb";

type Style = "bold" | "dim" | "red" | "green" | "yellow";

/** A column that has a number is aligned to the right. */
export type Cell = string | number | { text: string | number; style: Style };

const hasColour = process.stdout.isTTY === true && process.stdout.hasColors();
const GRAPHEMES = new Intl.Segmenter();
const WIDE = /\p{Emoji_Presentation}|\p{Ideographic}|[\u3000-\u30ff\uac00-\ud7a3\uff01-\uff60]/u;

export function styled(style: Style, text: string): string {
  return hasColour ? styleText(style, text) : text;
}

/** Escapes control characters, so that a stored value or a name cannot send commands to the terminal. */
export function printable(text: string): string {
  return text.replace(/\p{Cc}/gu, (mark) => `\\u${mark.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

function widthOf(text: string): number {
  const plain = stripVTControlCharacters(text);
  if (/^[ -~]*$/.test(plain)) return plain.length;
  return [...GRAPHEMES.segment(plain)].reduce((width, { segment }) => width + (WIDE.test(segment) ? 2 : 1), 0);
}

function textOf(cell: Cell): string {
  if (typeof cell === "object") return styled(cell.style, textOf(cell.text));
  return typeof cell === "number" ? cell.toLocaleString("en-US") : printable(cell);
}

export function table(rows: Cell[][], header?: string[]): string {
  const isNumber = (cell: Cell): boolean => typeof (typeof cell === "object" ? cell.text : cell) === "number";
  const titles = header?.map((text): Cell => ({ text, style: "bold" }));
  const texts = (titles ? [titles, ...rows] : rows).map((row) => row.map(textOf));
  const columns = (texts[0] ?? []).map((_, column) => ({
    width: texts.reduce((most, row) => Math.max(most, widthOf(row[column]!)), 0),
    isRight: rows.some((row) => isNumber(row[column]!)),
  }));
  const padded = (text: string, column: number): string => {
    const padding = " ".repeat(columns[column]!.width - widthOf(text));
    return columns[column]!.isRight ? padding + text : text + padding;
  };
  return texts.map((row) => row.map(padded).join("  ").trimEnd()).join("\n");
}

/** Those that are not empty, with a blank line between. */
export function paragraphs(...parts: (string | false | undefined)[]): string {
  return parts.filter(Boolean).join("\n\n");
}

export function counted(count: number, singular: string, plural = `${singular}s`): string {
  return `${count.toLocaleString("en-US")} ${count === 1 ? singular : plural}`;
}

/** Relaxed Extended JSON, but without rounding a 64-bit number. */
export function asJson(value: unknown, indent?: number): string {
  const relaxed = (_: string, part: any): unknown => {
    const number = Number(part?.$numberInt ?? part?.$numberDouble ?? part?.$numberLong);
    if (part?.$numberLong === undefined ? Number.isFinite(number) : Number.isSafeInteger(number)) return number;
    const year = new Date(Number(part?.$date?.$numberLong)).getUTCFullYear();
    if (part?.$date === undefined || typeof part.$date === "string") return part;
    return year >= 1970 && year <= 9999 ? { $date: new Date(Number(part.$date.$numberLong)).toISOString() } : part;
  };
  return JSON.stringify(BSON.EJSON.serialize({ value }, { relaxed: false }).value, relaxed, indent);
}

/** For a table. An ObjectId is its hex text, and a string has quotes only where it could be taken for something else. */
export function shown(value: unknown): string {
  if (value instanceof BSON.ObjectId || value instanceof BSON.UUID) return value.toString();
  if (value instanceof Date && !Number.isNaN(value.getTime())) return value.toISOString();
  if (Array.isArray(value)) return `[${value.map(shown).join(", ")}]`;
  const isPlainText = typeof value === "string" && /^(?![\da-f]{24}$|true$|false$|null$)\p{L}[^\s,"]*$/iu.test(value);
  return value === undefined ? "" : isPlainText ? value : asJson(value);
}
