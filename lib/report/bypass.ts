// The driver's whole `Db`, where each call on a collection leaves a trace.

import type { Collection, Db } from "mongodb";
import type { Core } from "../core";
import { ConfigError } from "../errors";
import { isHeard, PendingDecision } from "../guard/decisions";
import { forward, forwarding, forwardLazy, type Prepare } from "./forwarding";

export function requireReason(reason: unknown, path: string): string {
  if (typeof reason === "string" && reason !== "") return reason;
  throw new ConfigError("INVALID_CONFIG", "expected a few words on why no rule applies", path);
}

/** The methods of a `Db` that can reach documents without a collection. */
const ON_DOCUMENTS = ["command", "dropCollection", "dropDatabase", "renameCollection", "watch"];

function tracing(core: Core, collection: string, reason: string | undefined): Prepare {
  return ({ method: operation }) => {
    const decision = isHeard(core) ? new PendingDecision(core, { collection, operation }) : undefined;
    return { end: () => decision?.publish({ outcome: "bypassed", ...(reason && { reason }) }), endsEarly: true };
  };
}

export function bypassed(core: Core, bare: Collection, reason: string | undefined): Collection {
  return forwarding(core, bare, tracing(core, bare.collectionName, reason));
}

export function bypassedDb(core: Core, db: Db, reason: string): Db {
  const plain = withCollections(db, (bare) => bypassed(core, bare, reason));
  const traced =
    (method: string) =>
    (...given: unknown[]): unknown => {
      const prepare = tracing(core, typeof given[0] === "string" ? given[0] : "$cmd", reason);
      return (method === "watch" ? forwardLazy : forward)(core, { method, given, steps: [] }, prepare, () =>
        Reflect.get(plain, method)(...given),
      );
    };
  return new Proxy(plain, {
    get: (_, name) => (ON_DOCUMENTS.includes(name as string) ? traced(name as string) : Reflect.get(plain, name)),
  });
}

/** The driver's `Db`, with `wrap` around each collection that it gives. `own` has the members that are not the driver's. */
export function withCollections(
  db: Db,
  wrap: (bare: Collection) => unknown,
  own: Record<string | symbol, unknown> = {},
): Db {
  const wrapped = (given: Collection | Collection[]): unknown => (Array.isArray(given) ? given.map(wrap) : wrap(given));
  return new Proxy(db, {
    get(_, name) {
      if (Object.hasOwn(own, name)) return own[name];
      const member: unknown = Reflect.get(db, name);
      if (typeof member !== "function" || name in Object.prototype) return member;
      return (...given: unknown[]): unknown => {
        const result = member.apply(db, given);
        if (name === "collection") return wrap(result);
        return /^(collections|(create|rename)Collection)$/.test(String(name)) ? result.then(wrapped) : result;
      };
    },
  });
}
