// The scope of the running code, for each guarded connection: a user, nobody, or unguarded.

import { AsyncLocalStorage } from "node:async_hooks";
import type { EventEmitter } from "node:events";
import type { Collection, Document } from "mongodb";
import { type Around, type Connection, type HydratedDocument, type ModelCollection, shared, wrap } from "./internals";

export interface Scope {
  /** Carries out one of the driver's methods. */
  call(collection: ModelCollection, method: string | symbol, given: unknown[], bare: Collection): unknown;
  /** The guard lets every call through. */
  readonly enforcesNothing: boolean;
  /** For a document that has just been filled from `stored`. */
  loaded?(document: HydratedDocument, stored: Document): void;
  /** For a scope whose user can change: that of the user whom it has now. */
  present?(): Scope;
}

/** Its calls go to the driver. `traced` can put something in between, to record them. */
export function unguardedScope(traced: (bare: Collection) => Collection): Scope {
  return {
    enforcesNothing: true,
    call(_, method, given, bare) {
      const collection = traced(bare);
      return Reflect.get(collection, method).apply(collection, given);
    },
  };
}

const WITHOUT_GUARD = unguardedScope((bare) => bare);

/** A guarded connection, and those that share its client. */
export interface ConnectionGroup {
  /** The scope of code that has none. */
  nobody: Scope;
}

/** One `runAs`, `unguarded` or request. */
export interface Run {
  scope: Scope;
  hasEnded(): boolean;
  /** The scope of what it has left running. */
  afterEnd: Scope;
  onLateCall?: (call: string) => void;
}

interface Context {
  runs: ReadonlyMap<ConnectionGroup, Run>;
  innermost: Run;
}

export const connectionGroups = shared("families", () => new WeakMap<Connection, ConnectionGroup>());
const storage = shared("contexts", () => new AsyncLocalStorage<Context | undefined>());

/** `call` names the operation that is about to be made, if one is. */
export function scopeOf(connection: Connection, call?: string): Scope {
  const group = connectionGroups.get(connection);
  if (!group) return WITHOUT_GUARD;
  const run = storage.getStore()?.runs.get(group);
  if (!run?.hasEnded()) return run?.scope ?? group.nobody;
  if (call) run.onLateCall?.(call);
  return run.afterEnd;
}

export function presentOf(scope: Scope): Scope {
  return scope.present?.() ?? scope;
}

export function currentRun(): Run | undefined {
  return storage.getStore()?.innermost;
}

export function enter<T>(group: ConnectionGroup, run: Run, work: () => T): T {
  return storage.run({ runs: new Map(storage.getStore()?.runs).set(group, run), innermost: run }, work);
}

export function untilSettled<T>(
  group: ConnectionGroup,
  run: Omit<Run, "hasEnded">,
  work: () => T,
): Promise<Awaited<T>> {
  let hasSettled = false;
  return enter(group, { ...run, hasEnded: () => hasSettled }, async (): Promise<Awaited<T>> => {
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

/** Binds the callback to the current scopes. */
export function keepingScope(callback: Callback): Callback {
  return within(storage.getStore(), callback);
}

export function withoutScope(callback: Callback): Callback {
  return within(undefined, callback);
}

/**
 * Extends the current scopes for as long as `isOpen`, even if they end. `inCreatorScope` binds a callback to them.
 * `inCallerScope` does so only for a callback passed from inside them, and binds any other to its own scopes.
 */
export function holdScope(isOpen: () => boolean): { inCreatorScope: Binder; inCallerScope: Binder } {
  const creator = storage.getStore();
  const hold = (run: Run): Run =>
    run.hasEnded() ? run : { ...run, scope: presentOf(run.scope), hasEnded: () => !isOpen() && run.hasEnded() };
  const held = creator && { ...creator, runs: new Map(Array.from(creator.runs, ([group, run]) => [group, hold(run)])) };
  return {
    inCreatorScope: (callback) => within(held, callback),
    inCallerScope: (callback) => (storage.getStore() === creator ? within(held, callback) : keepingScope(callback)),
  };
}

const scopedEmitters = shared("emitters", () => new WeakSet<EventEmitter>());

/** A listener would run as whoever caused the event. After this, it runs as whoever added it. */
export function scopeListeners(emitter: EventEmitter, inCallerScope: Binder = keepingScope): void {
  if (scopedEmitters.has(emitter)) return;
  scopedEmitters.add(emitter);
  const { on, prependListener } = emitter;
  wrap(emitter, ["on", "addListener"], adding(on, false));
  wrap(emitter, "once", adding(on, true));
  wrap(emitter, "prependListener", adding(prependListener, false));
  wrap(emitter, "prependOnceListener", adding(prependListener, true));
  // For the listeners that were there before.
  wrap(emitter, "emit", (_, emit) => storage.run(undefined, emit));

  function adding(add: EventEmitter["on"], isOnce: boolean): Around {
    return (self: EventEmitter, proceed, [event, listener]) => {
      if (typeof listener !== "function") return proceed();
      const scoped = inCallerScope(listener);
      const added = (...given: unknown[]): unknown => {
        if (isOnce) self.removeListener(event, added);
        return scoped.apply(self, given);
      };
      // `removeListener` looks for this property.
      return add.call(self, event, Object.assign(added, { listener }));
    };
  }
}
