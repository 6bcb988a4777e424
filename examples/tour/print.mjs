// The layout of the tour's output.
import { inspect } from "node:util";

/** Prints a title, and each block indented below it. */
export function section(title, ...blocks) {
  const indented = blocks.map((block) => block.trimEnd().replaceAll(/^(?=.)/gm, "   "));
  console.log(`\n${[title, ...indented].join("\n\n")}`);
}

export function columns(rows) {
  const widths = rows[0].map((_, index) => Math.max(...rows.map((row) => row[index].length)));
  const line = (row) => row.map((cell, index) => cell.padEnd(widths[index])).join("   ");
  return rows.map((row) => line(row).trimEnd()).join("\n");
}

export function collectionTable(name, documents) {
  const cell = (value) => (typeof value === "string" ? value : inspect(value));
  const rows = documents.map((document) => Object.values(document).map(cell));
  return `${name}:\n${columns([Object.keys(documents[0]), ...rows])}`;
}
