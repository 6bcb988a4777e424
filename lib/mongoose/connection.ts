// Puts the guard between Mongoose's collections and the driver's. Every query of a model passes there.

import type { Collection } from "mongodb";
import { QueryError } from "../errors";
import { type Connection, type ModelCollection, type QueuedCall, wrap } from "./internals";
import {
  connectionGroups,
  type ConnectionGroup,
  keepingScope,
  type Scope,
  scopeListeners,
  scopeOf,
  withoutScope,
} from "./scope";

/** They touch no document, and Mongoose calls them at start-up. */
// prettier-ignore
const ABOUT_INDEXES = new Set<string | symbol>([
  "createIndex", "createIndexes", "dropIndex", "dropIndexes", "listIndexes", "indexes", "indexExists", "indexInformation",
  "createSearchIndex", "createSearchIndexes", "updateSearchIndex", "dropSearchIndex", "listSearchIndexes", "options", "isCapped",
]);

/** A connection is guarded once. Each scope brings its own policy. */
export function guardConnection(connection: Connection, nobody: Scope): ConnectionGroup {
  const group = Object.assign(connectionGroups.get(connection) ?? {}, { nobody });
  join(connection, group);
  return group;
}

function join(connection: Connection, group: ConnectionGroup): void {
  if (connectionGroups.has(connection)) return;
  connectionGroups.set(connection, group);
  scopeListeners(connection);
  Object.values(connection.collections).forEach(guardCollection);
  wrap(connection, "collection", (_, collection, [name]) => {
    const isNew = !(name in connection.collections);
    const made: ModelCollection = collection();
    if (isNew) guardCollection(made);
    return made;
  });
  wrap(connection, "useDb", (_, useDb) => {
    const other: Connection = useDb();
    join(other, group);
    return other;
  });
  // These reach documents without a collection.
  for (const name of ["bulkWrite", "aggregate", "watch"]) {
    wrap(connection, name, (_, proceed) => {
      if (scopeOf(connection, `connection.${name}`).enforcesNothing) return proceed();
      const message = `a connection's ${name} is not supported under the guard: call it on a model, or inside unguarded()`;
      const error = new QueryError("UNSUPPORTED_METHOD", message);
      if (name === "bulkWrite") return Promise.reject(error);
      throw error;
    });
  }
  // Without a user these are administration, as in a test's clean-up.
  for (const name of ["dropCollection", "dropDatabase"]) {
    wrap(connection, name, async (_, proceed) => {
      const scope = scopeOf(connection, `connection.${name}`);
      if (scope === group.nobody || scope.enforcesNothing) return proceed();
      const message = `${name} would remove other users' documents: call it inside unguarded()`;
      throw new QueryError("UNSUPPORTED_METHOD", message);
    });
  }
  for (const other of connection.otherDbs) join(other, group);
}

function guardCollection(wrapper: ModelCollection): void {
  intercept(wrapper, "collection", (bare) => bare && guardedProxy(wrapper, bare));
  scopeQueue(wrapper);
  scopeListeners(wrapper.emitter);
}

/** Passes the property, and each value that is later assigned to it, through `change`. */
function intercept<T, Name extends keyof T>(holder: T, name: Name, change: (value: T[Name]) => T[Name]): void {
  let value = change(holder[name]);
  Object.defineProperty(holder, name, {
    get: () => value,
    set(given) {
      value = change(given);
    },
    enumerable: true,
  });
}

function guardedProxy(wrapper: ModelCollection, bare: Collection): Collection {
  return new Proxy(bare, {
    get(_, name) {
      const member: unknown = Reflect.get(bare, name);
      if (typeof member !== "function" || name in Object.prototype) return member;
      return (...given: unknown[]): unknown => {
        if (ABOUT_INDEXES.has(name)) return member.apply(bare, given);
        return scopeOf(wrapper.conn, `${wrapper.name}.${String(name)}`).call(wrapper, name, given, bare);
      };
    },
  });
}

/** Calls that wait for the connection would run as whoever opens it. */
function scopeQueue(wrapper: ModelCollection): void {
  const runners = new WeakMap<QueuedCall, () => unknown>();
  const runner = ([method, given = []]: QueuedCall): (() => unknown) =>
    keepingScope(() => (typeof method === "function" ? method : Reflect.get(wrapper, method)).apply(wrapper, given));
  intercept(wrapper, "queue", (queue) => {
    wrap(queue, "push", (_, push, [call]) => (runners.set(call, runner(call)), push()));
    return queue;
  });
  // Until then the calls stay as they are, since Mongoose looks them up when they time out.
  wrap(wrapper, "doQueue", (_, doQueue) => {
    wrapper.queue = wrapper.queue.map((call) => (runners.has(call) ? [runners.get(call)!] : call));
    return withoutScope(doQueue)();
  });
}
