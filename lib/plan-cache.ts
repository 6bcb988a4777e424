import type { ReplyTemplate } from "./wire/decode";

const MOST_PLANS = 1024;
/** A parsed plan takes about ten times its text, so this keeps some 20 MB. */
const MOST_TEXT = 2_000_000;

const LONGEST_KEY = 2000;

/** Every property of the request, so that none can be forgotten. No name and no wire text holds NUL. */
export function keyOf(operation: string, request: object): string | undefined {
  const key = operation + fieldsOf(request);
  return key.length > LONGEST_KEY ? undefined : key;
}

function fieldsOf(request: object): string {
  let text = "";
  for (const name in request) {
    const value = (request as Record<string, string | boolean | object | null>)[name];
    // The quote tells the wire text of a null from no wire text at all.
    if (typeof value === "string") text += `\0${name}"${value}`;
    else text += typeof value === "object" && value !== null ? fieldsOf(value) : `\0${name}${value}`;
  }
  return text;
}

/** The plans that were made last, within a limit on their number and on their size. */
export class PlanCache {
  readonly #plans = new Map<string, { template: ReplyTemplate; size: number }>();
  #size = 0;

  get(key: string): ReplyTemplate | undefined {
    return this.#plans.get(key)?.template;
  }

  add(key: string, template: ReplyTemplate, textLength: number): void {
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
