import type { Db } from "mongodb";
import type * as Api from "../../../index";
import type { Core } from "../../core";
import { QueryError } from "../../errors";
import { GuardedCollection } from "./collection";
import { guardOf } from "../guard";
import { OF_DB, refuseMethods } from "./unsupported";

export class GuardedDb implements Api.GuardedDb {
  readonly databaseName: string;
  /** A property, so that it works when it is taken from the object. */
  readonly collection: Api.GuardedDb["collection"];

  constructor(core: Core, db: Db, payload: Api.AccessPayload) {
    if (typeof db?.collection !== "function" || typeof db.databaseName !== "string") {
      const message = "expected the driver's Db, as from client.db() or Mongoose's connection.db";
      throw new QueryError("INVALID_QUERY", message, "db");
    }
    this.databaseName = db.databaseName;
    this.collection = (name: string, options?: unknown) =>
      new GuardedCollection(guardOf(core, db, name, payload, options));
  }

  /** The first thing that `GridFSBucket` asks of a `Db`. It would take a write that no role allows for one that is done. */
  get bsonOptions(): never {
    const message =
      "the driver's own classes, such as GridFSBucket, cannot be built on the guard: give them the driver's Db";
    throw new QueryError("UNSUPPORTED_METHOD", message);
  }
}

refuseMethods(GuardedDb, OF_DB);
