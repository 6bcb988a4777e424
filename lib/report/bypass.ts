// The driver's whole `Db`, where each call on a collection leaves a trace.

import type { Collection, Db } from "mongodb";
import type { Core } from "../core";
import { ConfigError } from "../errors";
import { isHeard, PendingDecision } from "../guard/decisions";
import { forwarding, type Prepare } from "./forwarding";

export function requireReason(reason: unknown, path: string): string {
  if (typeof reason === "string" && reason !== "") return reason;
  throw new ConfigError("INVALID_CONFIG", "expected a few words on why no rule applies", path);
}

export function bypassed(core: Core, bare: Collection, reason: string | undefined): Collection {
  const prepare: Prepare = ({ method: operation }) => {
    const decision = isHeard(core) && new PendingDecision(core, { collection: bare.collectionName, operation });
    return {
      end: () => decision && decision.publish({ outcome: "bypassed", ...(reason && { reason }) }),
      endsEarly: true,
    };
  };
  return forwarding(core, bare, prepare);
}

export function bypassedDb(core: Core, db: Db, reason: string): Db {
  return withCollections(db, (bare) => bypassed(core, bare, reason));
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
