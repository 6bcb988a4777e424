// As whom the running code uses each guarded connection.

import { AsyncLocalStorage } from "node:async_hooks";
import type { EventEmitter } from "node:events";
import type { Document } from "mongodb";
import { type Connection, type HydratedDocument, type ModelCollection, shared, wrap } from "./internals";

export interface Scope {
  /** Carries out one of the driver's methods. */
  call(collection: ModelCollection, method: string, given: unknown[]): unknown;
  /** For a document that has just been filled from `stored`. */
  loaded(document: HydratedDocument, stored: Document): void;
}

export const UNGUARDED = "unguarded";

/** A guarded connection, and those that share its client. */
export interface Family {
  /** The scope of code that has none. */
  nobody: Scope;
}

export const families = shared("families", () => new WeakMap<Connection, Family>());
const storage = shared(
  "scopes",
  () => new AsyncLocalStorage<ReadonlyMap<Family, Scope | typeof UNGUARDED> | undefined>(),
);

export function scopeOf(connection: Connection): Scope | typeof UNGUARDED {
  const family = families.get(connection);
  return family ? (storage.getStore()?.get(family) ?? family.nobody) : UNGUARDED;
}

/** One object for each `runAs` or `unguarded`, and none outside them. */
export function currentRun(): object | undefined {
  return storage.getStore();
}

export function runIn<T>(family: Family, scope: Scope | typeof UNGUARDED, work: () => T): Promise<Awaited<T>> {
  // Awaited here, since a query runs when it is first awaited.
  return storage.run(new Map(storage.getStore()).set(family, scope), async (): Promise<Awaited<T>> => await work());
}

type Callback = (this: any, ...given: any[]) => any;

function within(scopes: ReturnType<typeof storage.getStore>, callback: Callback): Callback {
  return function (...given) {
    return storage.run(scopes, () => callback.apply(this, given));
  };
}

/** The callback, to run in the present scopes whoever calls it. */
export function keepingScope(callback: Callback): Callback {
  return within(storage.getStore(), callback);
}

export function withoutScope(callback: Callback): Callback {
  return within(undefined, callback);
}

/** A listener would run as whoever caused the event. After this, it runs as whoever added it. */
export function scopeListeners(emitter: EventEmitter): void {
  const { on, prependListener } = emitter;
  const adders = [
    ["on", on, false],
    ["addListener", on, false],
    ["once", on, true],
    ["prependListener", prependListener, false],
    ["prependOnceListener", prependListener, true],
  ] as const;
  for (const [name, add, isOnce] of adders) {
    wrap(emitter, name, (original) => {
      return function (this: EventEmitter, event: string, listener: Callback) {
        if (typeof listener !== "function") return original.call(this, event, listener);
        const scoped = keepingScope(listener);
        const added = (...given: unknown[]): unknown => {
          if (isOnce) this.removeListener(event, added);
          return scoped.apply(this, given);
        };
        // `removeListener` looks for this property.
        return add.call(this, event, Object.assign(added, { listener }));
      };
    });
  }
  // For the listeners that were there before.
  wrap(emitter, "emit", withoutScope);
}
