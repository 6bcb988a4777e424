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
  /** The scope of the present user, where that can change. */
  present?(): Scope;
}

export const UNGUARDED = "unguarded";

/** A guarded connection, and those that share its client. */
export interface Family {
  /** The scope of code that has none. */
  nobody: Scope;
}

/** One `runAs`, `unguarded` or request. */
export interface Run {
  scope: Scope | typeof UNGUARDED;
  hasEnded(): boolean;
  /** The scope of what it has left running. */
  afterEnd: Scope | typeof UNGUARDED;
  onLateCall?: ((call: string) => void) | undefined;
}

interface Context {
  runs: ReadonlyMap<Family, Run>;
  innermost: Run;
}

export const families = shared("families", () => new WeakMap<Connection, Family>());
const storage = shared("contexts", () => new AsyncLocalStorage<Context | undefined>());

/** `call` names the operation that is about to be made, if one is. */
export function scopeOf(connection: Connection, call?: string): Scope | typeof UNGUARDED {
  const family = families.get(connection);
  if (!family) return UNGUARDED;
  const run = storage.getStore()?.runs.get(family);
  if (!run?.hasEnded()) return run?.scope ?? family.nobody;
  if (call) run.onLateCall?.(call);
  return run.afterEnd;
}

export function presentOf(scope: Scope | typeof UNGUARDED): Scope | typeof UNGUARDED {
  return scope === UNGUARDED ? scope : (scope.present?.() ?? scope);
}

export function currentRun(): Run | undefined {
  return storage.getStore()?.innermost;
}

export function enter<T>(family: Family, run: Run, work: () => T): T {
  return storage.run({ runs: new Map(storage.getStore()?.runs).set(family, run), innermost: run }, work);
}

export function untilSettled<T>(family: Family, run: Omit<Run, "hasEnded">, work: () => T): Promise<Awaited<T>> {
  let hasSettled = false;
  return enter(family, { ...run, hasEnded: () => hasSettled }, async (): Promise<Awaited<T>> => {
    try {
      // Awaited here, since a query runs when it is first awaited.
      return await work();
    } finally {
      hasSettled = true;
    }
  });
}

type Callback = (this: any, ...given: any[]) => any;
type Binder = (callback: Callback) => Callback;

function within(context: Context | undefined, callback: Callback): Callback {
  return function (...given) {
    return storage.run(context, () => callback.apply(this, given));
  };
}

/** The callback, to run in the present scopes whoever calls it. */
export function keepingScope(callback: Callback): Callback {
  return within(storage.getStore(), callback);
}

export function withoutScope(callback: Callback): Callback {
  return within(undefined, callback);
}

/**
 * Keeps the present users for as long as `isOpen`, though their runs end. `asMaker` runs a callback as them, and `asGiver`
 * does so for one that the present run gives. Any other keeps its own scopes.
 */
export function holdScope(isOpen: () => boolean): { asMaker: Binder; asGiver: Binder } {
  const maker = storage.getStore();
  const hold = (run: Run): Run =>
    run.hasEnded() ? run : { ...run, scope: presentOf(run.scope), hasEnded: () => !isOpen() && run.hasEnded() };
  const held = maker && { ...maker, runs: new Map(Array.from(maker.runs, ([family, run]) => [family, hold(run)])) };
  return {
    asMaker: (callback) => within(held, callback),
    asGiver: (callback) => (storage.getStore() === maker ? within(held, callback) : keepingScope(callback)),
  };
}

const scopedEmitters = shared("emitters", () => new WeakSet<EventEmitter>());

/** A listener would run as whoever caused the event. After this, it runs as whoever added it. */
export function scopeListeners(emitter: EventEmitter, asGiver: Binder = keepingScope): void {
  if (scopedEmitters.has(emitter)) return;
  scopedEmitters.add(emitter);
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
        const scoped = asGiver(listener);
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
