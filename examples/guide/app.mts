// All that a request is given of the database.
import type { ClientSession, Db } from "mongodb";
import { policy } from "./policy.mjs";
import type { User } from "./rules.mjs";

export function appFor(db: Db, user: User | null, shareToken: string | null = null) {
  const guard = policy.guard(db, { user, shareToken });
  return {
    user,
    orgs: guard.collection("orgs"),
    memberships: guard.collection("memberships"),
    notes: guard.collection("notes"),
    shares: guard.collection("shares"),
    transaction<T>(work: (session: ClientSession) => Promise<T>) {
      return db.client.withSession((session) => session.withTransaction(work));
    },
  };
}

export type App = ReturnType<typeof appFor>;
