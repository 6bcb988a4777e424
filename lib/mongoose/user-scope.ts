// One user's calls, from Mongoose's collection to the guarded one.

import type { Document } from "mongodb";
import type { AccessPayload } from "../../index";
import type { BoundUser, Core } from "../core";
import { PayloadError } from "../errors";
import { GuardedCollection } from "../guard/api/collection";
import { GuardedAggregationCursor, GuardedFindCursor } from "../guard/api/cursor";
import { guardOf } from "../guard/guard";
import { GuardedChangeStream } from "../guard/watch/stream";
import { translated } from "./arguments";
import { FieldRules } from "./field-rules";
import type { HydratedDocument, ModelCollection } from "./internals";
import { protectLoaded } from "./loaded";
import { presentOf, type Scope, scopeOf } from "./scope";
import { Written } from "./written";

/** A user's payload, or the error for each call that is made without one. */
export type Caller = { payload: unknown } | { refusal: (call: string) => unknown };

export function noUser(reason: string): (call: string) => PayloadError {
  return (call) => new PayloadError("NO_USER", `${call}() has no user. ${reason}`);
}

export class UserScope implements Scope {
  readonly #core: Core;
  readonly #caller: Caller;
  readonly #fieldRules = new Map<string, FieldRules>();

  constructor(core: Core, caller: Caller) {
    this.#core = core;
    this.#caller = caller;
  }

  call(wrapper: ModelCollection, method: string, given: unknown[]): unknown {
    try {
      if ("refusal" in this.#caller) throw this.#caller.refusal(`${wrapper.name}.${method}`);
      const guard = guardOf(
        this.#core,
        wrapper.conn.db,
        wrapper.name,
        this.#caller.payload as AccessPayload,
        undefined,
      );
      guard.stamps = {};
      const guarded = new GuardedCollection(guard);
      const fieldRules = (): FieldRules => this.#fieldRulesOf(wrapper.name);
      const written = new Written(guard, fieldRules);
      const own = translated(method, given, { wrapper, fieldRules, written });
      const result = Reflect.get(guarded, method).apply(guarded, own);
      return written.isEmpty ? result : written.settle(result, guarded, (own.at(-1) as Document)?.session);
    } catch (error) {
      return failed(method, error);
    }
  }

  loaded(document: HydratedDocument, stored: Document): void {
    const { name, conn } = document.constructor.collection;
    const isSameUser = (): boolean => this.#isSameIn(name, presentOf(scopeOf(conn)));
    if (this.#core.has(name)) protectLoaded(document, stored, this.#fieldRulesOf(name), isSameUser);
  }

  /** A request has a new scope for each call, so the values that the collection's roles read decide. */
  #isSameIn(name: string, other: unknown): boolean {
    if (other === this) return true;
    if (!(other instanceof UserScope) || other.#core !== this.#core) return false;
    const [mine, theirs] = [this.#boundUserIn(name), other.#boundUserIn(name)];
    if (!mine || mine.user.payload !== theirs?.user.payload) return false;
    return Buffer.compare(mine.encoder.slotBytes(), theirs.encoder.slotBytes()) === 0;
  }

  #boundUserIn(name: string): BoundUser | undefined {
    return "payload" in this.#caller ? this.#core.boundUser(this.#core.rules(name), this.#caller.payload) : undefined;
  }

  #fieldRulesOf(name: string): FieldRules {
    if (!this.#fieldRules.has(name))
      this.#fieldRules.set(name, FieldRules.of(this.#core, name, this.#boundUserIn(name)));
    return this.#fieldRules.get(name)!;
  }
}

/** As the driver would fail. Mongoose calls some methods from callbacks, where a throw would end the process. */
function failed(method: string, error: unknown): unknown {
  const reject = (): Promise<never> => Promise.reject(error);
  if (method === "find") return new GuardedFindCursor(reject, reject, {}, {});
  if (method === "aggregate") return new GuardedAggregationCursor(reject, [], {});
  if (method === "watch") return new GuardedChangeStream({ error });
  if (method.startsWith("initialize")) throw error;
  return reject();
}
