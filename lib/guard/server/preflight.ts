// Sends preflights, and keeps what they answer for the rest of a call.

import { LISTS_FIELD, type PreflightCommand } from "../../core/protocol";
import { type Encoder, isKeyList } from "../../wire/encode";
import { EXACT, sizeOf } from "../../wire/values";
import type { Call } from "../call";
import { hasCode } from "./codes";
import { aggregate } from "./execute";

/** The pipeline repeats the lists, up to a hundred times. */
const MOST_ANSWER_BYTES = 128 * 1024;
/** On these errors the call falls back to one pipeline: a sort that fails, and a server-side view that has a collation. */
const PREFLIGHT_FAULTS = ["BadValue", "OptionNotSupportedOnView"] as const;

type Purpose = "read" | "check";

/** Null if the preflight gives no row, and undefined if it has no usable answer. */
async function listsOf(call: Call, purpose: Purpose, command: PreflightCommand): Promise<unknown[] | null | undefined> {
  const { lookup, isOnTarget } = command;
  const options = {
    ...EXACT,
    enableUtf8Validation: false,
    ...(isOnTarget ? { collation: { locale: "simple" } } : call.semanticOptions),
  };
  try {
    const [row] = await aggregate(call, purpose, lookup.pipeline, options, lookup.collection).toArray();
    return row ? row[LISTS_FIELD] : null;
  } catch (error) {
    if (call.inTransaction || !hasCode(error, ...PREFLIGHT_FAULTS)) throw error;
    return undefined;
  }
}

/** The lists of a batch probe, if it has an answer. */
export async function probeBatch(call: Call, command: PreflightCommand): Promise<unknown[][] | undefined> {
  const lists = await listsOf(call, "read", command);
  if (lists === null) return [];
  return lists?.every(isKeyList) && sizeOf({ lists }) <= MOST_ANSWER_BYTES ? lists : undefined;
}

/** The user's keys, as far as one call has asked for them. */
export class KnownKeys {
  /** By the number of a relation. False where they are many. */
  readonly lists: (unknown[] | false | undefined)[] = [];
  #bytesLeft: number;

  constructor(many: number[], mostBytes = Infinity) {
    this.#bytesLeft = Math.min(mostBytes, MOST_ANSWER_BYTES);
    this.giveUp(many);
  }

  giveUp(relations: number[]): void {
    for (const relation of relations) this.lists[relation] = false;
  }

  async ask(call: Call, purpose: Purpose, command: PreflightCommand): Promise<void> {
    const { relations } = command;
    const answer = await listsOf(call, purpose, command);
    const lists = answer === null && relations.length === 1 ? [[]] : answer;
    this.giveUp(relations);
    for (const [place, keys] of lists?.entries() ?? []) {
      const bytes = isKeyList(keys) ? sizeOf({ keys }) : Infinity;
      if (bytes > this.#bytesLeft) continue;
      this.#bytesLeft -= bytes;
      this.lists[relations[place]!] = keys as unknown[];
    }
  }

  text(encoder: Encoder): string {
    return encoder.encodeLists(this.lists);
  }
}
