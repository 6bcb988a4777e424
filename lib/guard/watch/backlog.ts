// The events of one batch of the server's, until they are delivered.
//
// A relation must hold when its event is delivered, and yet lookups must serve many events. So a judgement that rests
// on one expires when the event loop turns, and the next one covers about as many rows as the reader consumed.

import type { Document } from "mongodb";
import { RolepipeError } from "../../errors";
import { judge, type Judgement, type Watch } from "./judging";

const [FEWEST_ROWS, MOST_ROWS] = [4, 1000];
const ENOUGH_BYTES = 2_000_000;
/** For a reader that keeps the event loop busy. */
const LONGEST_FRESH_MS = 50;

export class Backlog {
  #rows: Uint8Array[] = [];
  /** The first row that is neither delivered nor passed over. */
  #position = 0;
  #judged: (Judgement & { start: number; freshUntil: number }) | undefined;
  #rowsAtOnce = MOST_ROWS;

  constructor(private readonly watch: Watch) {}

  get isEmpty(): boolean {
    return this.#position === this.#rows.length;
  }

  /** For when it is empty, or to drop what it has. */
  fill(rows: Uint8Array[]): void {
    [this.#rows, this.#position, this.#judged] = [rows, 0, undefined];
  }

  /** The next event, if it is judged and may be delivered right now. */
  peek(): Document | undefined {
    if (!this.#judged) return undefined;
    const { events, start, isPerishable, freshUntil } = this.#judged;
    while (this.#position - start < events.length && !events[this.#position - start]) this.#position++;
    const done = this.#position - start;
    if (done < events.length && !(isPerishable && performance.now() > freshUntil)) return events[done];
    const wanted = done < events.length ? 2 * done : Math.max(this.#rowsAtOnce, 2 * done);
    [this.#judged, this.#rowsAtOnce] = [undefined, Math.min(MOST_ROWS, Math.max(FEWEST_ROWS, wanted))];
    return undefined;
  }

  /** The event that `peek` gave is delivered. */
  advance(): void {
    this.#position++;
  }

  async judgeMore(): Promise<void> {
    const [all, start] = [this.#rows, this.#position];
    let bytes = 0;
    const rows = all
      .slice(start, start + this.#rowsAtOnce)
      .filter((row, at) => (bytes += row.length) < ENOUGH_BYTES || at === 0);
    try {
      const judged = { ...(await judge(this.watch, rows)), start, freshUntil: performance.now() + LONGEST_FRESH_MS };
      if (judged.isPerishable) setImmediate(() => (judged.freshUntil = 0));
      if (all === this.#rows) this.#judged = judged;
    } catch (error) {
      if (!(error instanceof RolepipeError && error.code === "TOO_LARGE") || rows.length === 1) throw error;
      this.#rowsAtOnce = rows.length >> 1;
    }
  }
}
