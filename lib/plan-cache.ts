import type { Template } from "./wire/decode";

const MOST_PLANS = 1024;
/** A parsed plan takes about ten times its text, so this keeps some 20 MB. */
const MOST_TEXT = 2_000_000;

/** The plans that were made last, within a limit on their number and on their size. */
export class PlanCache {
  readonly #plans = new Map<string, { template: Template; size: number }>();
  #size = 0;

  get(key: string): Template | undefined {
    return this.#plans.get(key)?.template;
  }

  add(key: string, template: Template, textLength: number): void {
    const size = key.length + textLength;
    if (size > MOST_TEXT / 2) return;
    this.#plans.set(key, { template, size });
    this.#size += size;
    for (const [oldest, plan] of this.#plans) {
      if (this.#size <= MOST_TEXT && this.#plans.size <= MOST_PLANS) return;
      this.#plans.delete(oldest);
      this.#size -= plan.size;
    }
  }
}
