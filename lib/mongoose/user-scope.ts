// One user's calls, from Mongoose's collection to the guarded one.

import type { Document } from "mongodb";
import type { AccessPayload } from "../../index";
import type { Core } from "../core";
import { PayloadError } from "../errors";
import { GuardedCollection } from "../guard/collection";
import { GuardedAggregationCursor, GuardedFindCursor } from "../guard/cursor";
import { guardOf } from "../guard/guard";
import { GuardedChangeStream } from "../guard/watch/stream";
import { translated } from "./arguments";
import { Concealment } from "./concealment";
import { concealDefaults, type Inserted, revealShown } from "./inserted";
import type { HydratedDocument, ModelCollection } from "./internals";
import { type Scope, scopeOf } from "./scope";

export class UserScope implements Scope {
  readonly #core: Core;
  readonly #user: { payload: unknown } | undefined;
  readonly #concealments = new Map<string, Concealment>();

  /** Without a user, it refuses every call. */
  constructor(core: Core, user: { payload: unknown } | undefined) {
    this.#core = core;
    this.#user = user;
  }

  call(wrapper: ModelCollection, method: string, given: unknown[]): unknown {
    try {
      if (!this.#user) {
        const message = `${wrapper.name}.${method}() has no user. Call it inside runAs(payload, ...) or unguarded(...), and await it there`;
        throw new PayloadError("NO_USER", message);
      }
      const guard = guardOf(this.#core, wrapper.conn.db, wrapper.name, this.#user.payload as AccessPayload, undefined);
      const guarded = new GuardedCollection(guard);
      const concealment = (): Concealment => this.#concealmentOf(wrapper.name);
      const inserted: Inserted[] = [];
      const onNew = (plain: Document, defaults: string[]): void => {
        const doubtful = defaults.filter((path) => concealment().mayHide(path));
        concealDefaults({ plain, doubtful });
        if (!doubtful.every((path) => concealment().mustHide(path))) inserted.push({ plain, doubtful });
      };
      const own = translated(method, given, { wrapper, concealment, onNew });
      const result = Reflect.get(guarded, method).apply(guarded, own);
      if (inserted.length === 0) return result;
      // The write has succeeded, so a read that fails only leaves the defaults concealed.
      const reveal = (): Promise<void> => revealShown(guarded, inserted, (own[1] as Document)?.session).catch(() => {});
      return result.then((answer: unknown) => reveal().then(() => answer));
    } catch (error) {
      return failed(method, error);
    }
  }

  loaded(document: HydratedDocument, stored: Document): void {
    const { name, conn } = document.constructor.collection;
    if (this.#core.has(name)) this.#concealmentOf(name).apply(document, stored, () => scopeOf(conn) === this);
  }

  /** Without a user, a document may have come through any role. */
  #concealmentOf(name: string): Concealment {
    if (!this.#concealments.has(name)) {
      const rules = this.#core.rules(name);
      const asker = this.#user && this.#core.asker(rules, this.#user.payload);
      const live = asker && this.#core.plan("liveRoles", asker.user, asker.encoder);
      this.#concealments.set(name, Concealment.of(rules, live));
    }
    return this.#concealments.get(name)!;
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
