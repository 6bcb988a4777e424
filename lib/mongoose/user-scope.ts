// One user's calls, from Mongoose's collection to the guarded one.

import type { Collection, Document } from "mongodb";
import type { BoundUser, Core } from "../core";
import { PayloadError } from "../errors";
import { GuardedCollection } from "../guard/api/collection";
import { GuardedAggregationCursor, GuardedFindCursor } from "../guard/api/cursor";
import { noteRefusal } from "../guard/decisions";
import type { Terms } from "../guard/terms";
import { GuardedChangeStream } from "../guard/watch/stream";
import { enforcing } from "../report/enforcing";
import { type Caller, type Context, userOf } from "../report/findings";
import { Reported } from "../report/reported";
import { cached } from "../cached";
import { asUnder, translated } from "./arguments";
import { FieldRules } from "./field-rules";
import type { HydratedDocument, ModelCollection } from "./internals";
import { protectLoaded } from "./loaded";
import { presentOf, type Scope, scopeOf } from "./scope";
import { Written } from "./written";

export function noUser(reason: string): (call: string) => PayloadError {
  return (call) => new PayloadError("NO_USER", `${call}() has no user. ${reason}`);
}

export class UserScope implements Scope {
  readonly #terms: Terms;
  readonly #core: Core;
  readonly #caller: Caller;
  readonly #fieldRules = new Map<string, FieldRules>();

  constructor(terms: Terms, caller: Caller) {
    [this.#terms, this.#core, this.#caller] = [terms, terms.core, caller];
  }

  get enforcesNothing(): boolean {
    return this.#core.reports === "all" && !this.#terms.isReadOnly;
  }

  call(wrapper: ModelCollection, member: string | symbol, given: unknown[], bare: Collection): unknown {
    const [own, name, method] = [this.#caller, wrapper.name, String(member)];
    const caller = "refusal" in own ? { refusal: () => own.refusal(`${name}.${method}`) } : own;
    const context = { db: wrapper.conn.db, terms: this.#terms, caller, asUnder };
    const fieldRules = (): FieldRules => this.#fieldRulesOf(name);
    if (this.#core.letsThrough(name)) {
      const translate: Context["translate"] = (...call) => translated(...call, { wrapper, fieldRules });
      return Reflect.get(new Reported({ ...context, translate }, bare, undefined).proxy, method)(...given);
    }
    try {
      const guard = enforcing(context, name, undefined);
      guard.stamps = {};
      const guarded = new GuardedCollection(guard);
      const written = new Written(guard, fieldRules);
      const converted = translated(method, given, { wrapper, fieldRules, written });
      const result = Reflect.get(guarded, method).apply(guarded, converted);
      return written.isEmpty ? result : written.settle(result, (converted.at(-1) as Document)?.session);
    } catch (error) {
      // The guard has already reported its refusal of a bulk builder.
      if (method.startsWith("initialize")) throw error;
      return failed(method, noteRefusal(this.#core, name, method, error, userOf(context)));
    }
  }

  loaded(document: HydratedDocument, stored: Document): void {
    const { name, conn } = document.constructor.collection;
    const isSameUser = (): boolean => this.#isSameIn(name, presentOf(scopeOf(conn)));
    if (this.#core.has(name) && !this.#core.letsThrough(name))
      protectLoaded(document, stored, this.#fieldRulesOf(name), isSameUser);
  }

  /** A request has a new scope for each call, so the values that the collection's roles read decide. */
  #isSameIn(name: string, other: Scope): boolean {
    if (other === this) return true;
    if (!(other instanceof UserScope) || other.#core !== this.#core) return false;
    const [mine, theirs] = [this.#boundUserIn(name), other.#boundUserIn(name)];
    if (!mine || mine.user.payload !== theirs?.user.payload) return false;
    return Buffer.compare(mine.encoder.slotBytes(), theirs.encoder.slotBytes()) === 0;
  }

  #boundUserIn(name: string): BoundUser | undefined {
    const [core, caller] = [this.#core, this.#caller];
    return "payload" in caller ? core.boundUser(core.rules(name), core.parsed(caller.payload)) : undefined;
  }

  #fieldRulesOf(name: string): FieldRules {
    return cached(this.#fieldRules, name, () => FieldRules.of(this.#core, name, this.#boundUserIn(name)));
  }
}

/** As the driver would fail. Mongoose calls some methods from callbacks, where a throw would end the process. */
function failed(method: string, error: unknown): unknown {
  const reject = (): Promise<never> => Promise.reject(error);
  if (method === "find") return new GuardedFindCursor(reject, reject, {}, {});
  if (method === "aggregate") return new GuardedAggregationCursor(reject, [], {});
  if (method === "watch") return new GuardedChangeStream({ error });
  return reject();
}
