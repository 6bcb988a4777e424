import { type Builder, builderOf } from "../wire/builder";
import { type Fillings, fillReply, type ReplyTemplate } from "../wire/decode";

const MOST_PLANS = 1024;
/** A parsed plan takes about ten times its text, so this keeps some 20 MB. */
const MOST_TEXT = 2_000_000;

const LONGEST_KEY = 6000;

/**
 * Every property of the request, so that none can be forgotten. Each operation's request is made in one place, so their
 * order tells them apart. No wire text holds a control character.
 */
export function keyOf(operation: string, request: object): string | undefined {
  const key = withFields(operation, request);
  return key.length > LONGEST_KEY ? undefined : key;
}

function withFields(start: string, request: object): string {
  let text = start;
  for (const value of Object.values(request) as (string | boolean | object | null)[]) {
    if (typeof value === "string") text += `\0${value}`;
    else if (typeof value === "boolean") text += value ? "\x01" : "\x02";
    else text = value === null ? `${text}\x03` : withFields(text, value);
  }
  return text;
}

/** Making a builder costs about as much as this many walks over the template. */
const USES_BEFORE_BUILDER = 50;
const LONGEST_FOR_BUILDER = 50_000;

export class CachedPlan {
  #uses = 0;
  #builder: Builder | undefined;

  /** `size` is in characters of text. */
  constructor(
    private readonly template: ReplyTemplate,
    readonly size: number,
  ) {}

  fill(fillings: Fillings): unknown {
    if (++this.#uses === USES_BEFORE_BUILDER && this.size <= LONGEST_FOR_BUILDER)
      this.#builder = builderOf(this.template);
    return this.#builder ? this.#builder(fillings) : fillReply(this.template, fillings);
  }
}

/** The plans that were made last, within a limit on their number and on their size. */
export class PlanCache {
  readonly #plans = new Map<string, CachedPlan>();
  #size = 0;

  get(key: string): CachedPlan | undefined {
    return this.#plans.get(key);
  }

  add(key: string, added: CachedPlan): void {
    if (added.size > MOST_TEXT / 2) return;
    this.#plans.set(key, added);
    this.#size += added.size;
    for (const [oldest, plan] of this.#plans) {
      if (this.#size <= MOST_TEXT && this.#plans.size <= MOST_PLANS) return;
      this.#plans.delete(oldest);
      this.#size -= plan.size;
    }
  }
}
