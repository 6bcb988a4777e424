import type { Db } from "mongodb";
import type * as Api from "../../../index";
import { QueryError } from "../../errors";
import { OF_DB, refuseMethods } from "./unsupported";

export function requireDb(db: any): Db {
  if (typeof db?.collection === "function" && typeof db.databaseName === "string") return db;
  const message = "expected the driver's Db, as from client.db() or Mongoose's connection.db";
  throw new QueryError("INVALID_QUERY", message, "db");
}

export class GuardedDb implements Api.GuardedDb {
  readonly databaseName: string;
  /** A property, so that it works when it is taken from the object. */
  readonly collection: Api.GuardedDb["collection"];

  /** `collection` gives the user's collection of that name. */
  constructor(db: Db, collection: (name: string, options?: unknown) => unknown) {
    this.databaseName = db.databaseName;
    this.collection = collection as Api.GuardedDb["collection"];
  }

  asDb(): Db {
    return this as unknown as Db;
  }

  /** The first thing that `GridFSBucket` asks of a `Db`. It would take a write that no role allows for one that is done. */
  get bsonOptions(): never {
    const message =
      "the driver's own classes, such as GridFSBucket, cannot be built on the guard: give them the driver's Db";
    throw new QueryError("UNSUPPORTED_METHOD", message);
  }
}

refuseMethods(GuardedDb, OF_DB);
