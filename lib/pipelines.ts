import type { Document } from "mongodb";
import { type Core, Request, type Rules } from "./core";
import { payloadText } from "./payload";
import { queryText } from "./query";
import type { Template } from "./wire/decode";
import { Encoder, Mode } from "./wire/encode";

const MOST_PLANS_PER_COLLECTION = 256;
const LONGEST_KEY = 2000;

/**
 * Makes read pipelines, and remembers the plan for each shape of request. The key is all that the core
 * was shown, so a remembered plan is the one that it would make again, and holds no payload value.
 */
export class Pipelines {
  readonly #core: Core;
  readonly #plans = new Map<Rules, Map<string, Template>>();

  constructor(core: Core) {
    this.#core = core;
  }

  build(rules: Rules, payload: unknown, query: unknown, options: unknown): Document[] {
    const encoder = new Encoder();
    // Stages can reach any collection of the policy.
    const isWide = Array.isArray(query);
    const scope = isWide ? this.#core.everything : rules;
    let text = `${isWide ? ',"wide",true' : ""},"payload",${payloadText(payload, scope.paths, encoder)}`;
    const settled = scope.compares ? this.#core.call<string>("settle", new Request(encoder, named(rules) + text)) : "";
    text += `,"settled","${settled}"`;
    text += `,"query",${queryText(query, encoder)}`;
    const isRemembered = !encoder.showsData;
    if (options !== undefined) text += `,"options",${encoder.encode(options, Mode.Syntax)}`;
    const template =
      isRemembered && text.length <= LONGEST_KEY ? this.#remembered(rules, text) : this.#plan(rules, text);
    return this.#core.fill(template, encoder.slots);
  }

  #plan(rules: Rules, text: string): Template {
    return this.#core.template("pipeline", named(rules) + text);
  }

  #remembered(rules: Rules, text: string): Template {
    let plans = this.#plans.get(rules);
    if (!plans) this.#plans.set(rules, (plans = new Map()));
    let template = plans.get(text);
    if (template === undefined) {
      template = this.#plan(rules, text);
      if (plans.size === MOST_PLANS_PER_COLLECTION) plans.delete(plans.keys().next().value!);
      plans.set(text, template);
    }
    return template;
  }
}

function named(rules: Rules): string {
  return `,"collection",${JSON.stringify(rules.name)}`;
}
