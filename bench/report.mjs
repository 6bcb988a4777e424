// The benchmark's output: Markdown for the terminal, and the same tables as data.

export const whole = (number) => number.toLocaleString("en");
export const figure = (number) => (number < 100 ? number.toFixed(number < 10 ? 2 : 1) : whole(Math.round(number)));

export class Report {
  #tables = {};
  #heads;

  /** A table shows only once it has a row. */
  table(title, ...heads) {
    [this.title, this.#heads] = [title, heads];
  }

  row(...cells) {
    const [title, heads] = [this.title, this.#heads];
    if (!this.#tables[title]) console.log([`\n## ${title}\n`, line(heads), line(heads.map(() => "---"))].join("\n"));
    console.log(line(cells));
    const named = cells.map((cell, index) => [plain(heads[index] ?? index), String(cell)]);
    const missesTarget = named.filter(([, cell]) => cell.startsWith("**")).map(([head]) => head);
    const row = Object.fromEntries(named.map(([head, cell]) => [head, asData(plain(cell))]));
    (this.#tables[title] ??= []).push({ ...row, ...(missesTarget.length > 0 && { missesTarget }) });
  }

  /** The figure, in bold if it is past its target. */
  atMost(target, value) {
    return marked(value <= target, value);
  }

  atLeast(target, value) {
    return marked(value >= target, value);
  }

  /** With a line for each row, so that two runs can be compared by `diff`. */
  json(machine) {
    const rowsOf = (rows) => rows.map((row) => `    ${JSON.stringify(row)}`).join(",\n");
    const tables = Object.entries(this.#tables).map(
      ([title, rows]) => `  ${JSON.stringify(title)}: [\n${rowsOf(rows)}\n  ]`,
    );
    return `{\n${[`  "machine": ${JSON.stringify(machine)}`, ...tables].join(",\n")}\n}\n`;
  }
}

const marked = (isMet, value) => (isMet ? figure(value) : `**${figure(value)}**`);
const line = (cells) => `| ${cells.join(" | ")} |`;
const plain = (text) => String(text).replace(/\*\*|`/g, "");
const asData = (text) => (/^\d+(,\d{3})*(\.\d+)?$/.test(text) ? Number(text.replaceAll(",", "")) : text);
