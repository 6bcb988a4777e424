// The benchmark's output, as Markdown.

export const whole = (number) => number.toLocaleString("en");
export const figure = (number) => (number < 100 ? number.toFixed(number < 10 ? 2 : 1) : whole(Math.round(number)));

export class Report {
  lines = [];
  misses = [];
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

  /** The figure, in bold and noted as a miss if it is past its target. */
  atMost(target, value, what) {
    return this.#verdict(value <= target, target, value, what);
  }

  atLeast(target, value, what) {
    return this.#verdict(value >= target, target, value, what);
  }

  #verdict(isMet, target, value, what) {
    if (isMet) return figure(value);
    this.misses.push([`${this.title}: ${what}`, figure(value), target]);
    return `**${figure(value)}**`;
  }
}

const line = (cells) => `| ${cells.join(" | ")} |`;
