// Shows the progress of long work on stderr: in one line on a terminal, and elsewhere in a line now and then.

import { printable } from "./text";

const { stderr } = process;
const EVERY_MS = stderr.isTTY ? 250 : 3000;
const CLEAR_LINE = "\r\x1b[K";

export class Progress {
  #step = "";
  #timer: NodeJS.Timeout | undefined;

  /** `done` of `total` steps come before this one. */
  show(step: string, done = 0, total = 1): void {
    this.#step = printable(total > 1 ? `[${done + 1}/${total}] ${step}` : step);
    const start = Date.now();
    this.#timer ??= setInterval(() => {
      const line = `${this.#step}, ${Math.round((Date.now() - start) / 1000)} s`;
      stderr.write(stderr.isTTY ? CLEAR_LINE + line.slice(0, (stderr.columns || 80) - 1) : `${line}\n`);
    }, EVERY_MS);
  }

  stop(): void {
    if (this.#timer && stderr.isTTY) stderr.write(CLEAR_LINE);
    clearInterval(this.#timer);
  }
}
