// The benchmark's output, as Markdown.

export const whole = (number) => number.toLocaleString("en");
export const figure = (number) => (number < 100 ? number.toFixed(number < 10 ? 2 : 1) : whole(Math.round(number)));

export class Report {
  lines = [];
  #heading;

  print(line) {
    console.log(line);
    this.lines.push(line);
  }

  /** A table shows only once it has a row. */
  table(title, ...heads) {
    this.title = title;
    this.#heading = [`\n## ${title}\n`, line(heads), line(heads.map(() => "---"))];
  }

  row(...cells) {
    for (const text of [...this.#heading.splice(0), line(cells)]) this.print(text);
  }

  /** The figure, in bold if it is past its target. */
  atMost(target, value) {
    return marked(value <= target, value);
  }

  atLeast(target, value) {
    return marked(value >= target, value);
  }
}

const marked = (isMet, value) => (isMet ? figure(value) : `**${figure(value)}**`);
const line = (cells) => `| ${cells.join(" | ")} |`;
