// Gives a user each collection as its mode says: guarded, or the driver's own with a report of what the guard would do.

import type { Db } from "mongodb";
import type * as Api from "../../index";
import { GuardedCollection } from "../guard/api/collection";
import { GuardedDb } from "../guard/api/db";
import { noteRefusal } from "../guard/decisions";
import { withCollections } from "./bypass";
import { enforcing } from "./enforcing";
import { type Context, userOf } from "./findings";
import { Reported } from "./reported";

export function guardedDb(context: Context): Api.GuardedDb {
  const { db, terms } = context;
  const collection = (name: string, options?: unknown): unknown => {
    if (terms.core.letsThrough(name))
      return new Reported(context, db.collection(name, options as never), options, guarded).proxy;
    try {
      return new GuardedCollection(enforcing(context, name, options));
    } catch (error) {
      throw noteRefusal(terms.core, name, "collection", error, userOf(context));
    }
  };
  // With nothing to protect, the rest of the driver's `Db` is there too.
  const guarded: Db =
    terms.core.reports === "all" && !terms.isReadOnly
      ? withCollections(db, (bare) => collection(bare.collectionName), { collection, asDb: () => guarded })
      : new GuardedDb(db, collection).asDb();
  return guarded as unknown as Api.GuardedDb;
}
