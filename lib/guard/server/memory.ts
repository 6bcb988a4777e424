// Which steps were of no use the last time that a user made a request of the same shape. It only chooses where a call
// starts. Every key that decides access is fetched by the call itself, so a wrong memory costs time and nothing else.

import type { Call } from "../call";
import type { KnownKeys } from "./preflight";

const MOST_ENTRIES = 20_000;
/** After this many calls it is forgotten, so that a user whose keys have become few gets the quicker way again. */
const MOST_USES = 32;

/** An entry is one small number: a bit for each relation under which the keys were many, these flags, and its uses. */
const RELATIONS = Array.from({ length: 20 }, (_, relation) => relation);
export const enum Flag {
  BatchFailed = 1 << 20,
  MayHaveNoKeys = 1 << 21,
  HasKeys = 1 << 22,
  TentativeFailed = 1 << 23,
}
const ONE_USE = 1 << 24;

export class Memory {
  readonly #call: Call;
  readonly #shape: string;
  readonly #hasChoices: boolean;
  #hash: number | undefined;
  #entry = 0;

  /** Without `hasChoices`, there is nothing to remember. */
  constructor(call: Call, shape: string, hasChoices = true) {
    [this.#call, this.#shape, this.#hasChoices] = [call, shape, hasChoices];
    const { core } = call.guard;
    if (core.memory.size === 0 || !hasChoices) return;
    const last = core.memory.get(this.#key);
    if (last === undefined) return;
    if (last >= MOST_USES * ONE_USE) core.memory.delete(this.#key);
    else core.memory.set(this.#key, (this.#entry = last + ONE_USE));
  }

  get manyKeys(): number[] {
    return this.#entry === 0 ? [] : RELATIONS.filter((relation) => this.#entry & (1 << relation));
  }

  has(flag: Flag): boolean {
    return (this.#entry & flag) !== 0;
  }

  get expectsNoKeys(): boolean {
    return this.has(Flag.MayHaveNoKeys) && !this.has(Flag.HasKeys);
  }

  noteKeys({ lists }: KnownKeys): void {
    const many = RELATIONS.reduce((bits, relation) => (lists[relation] === false ? bits | (1 << relation) : bits), 0);
    const hasKeys = this.expectsNoKeys && lists.some((keys) => keys === false || keys?.length);
    this.note(many | (hasKeys ? Flag.HasKeys : 0));
  }

  note(bits: Flag | number): void {
    if (!this.#hasChoices || (this.#entry | bits) === this.#entry) return;
    const { memory } = this.#call.guard.core;
    if (memory.size >= MOST_ENTRIES) memory.clear();
    memory.set(this.#key, (this.#entry |= bits));
  }

  /** FNV-1a, so that no value of a user's is kept. Two requests that collide only mislead each other. */
  get #key(): number {
    if (this.#hash !== undefined) return this.#hash;
    const { guard, payload } = this.#call;
    const values = payload.encoder.slots.map((slot) =>
      Array.isArray(slot) ? `${slot.length} ${slot[0]}` : String(slot),
    );
    let hash = 0x811c9dc5;
    for (const text of [guard.collection.namespace, this.#shape, ...values])
      for (let index = 0; index < text.length; index++) hash = Math.imul(hash ^ text.charCodeAt(index), 0x01000193);
    return (this.#hash = hash);
  }
}
