import { BSON, type Collection, type CollectionOptions, type Db, type Document } from "mongodb";
import type { AccessPayload, Decision } from "../../index";
import type { Rules } from "../core";
import { asObjects } from "../wire/snapshot";
import { accepting, type Driver, driverOf } from "./driver";
import type { Outcome } from "./decisions";
import { DECODING, type Method, pick } from "./options";
import type { Terms } from "./terms";

// prettier-ignore
type Setting =
  | "dbName" | "collectionName" | "namespace" | "readConcern" | "readPreference" | "writeConcern" | "bsonOptions" | "timeoutMS";

export interface Change {
  kind: "update" | "replace" | "delete";
  filter: unknown;
  /** The update, its pipeline, or the replacement. */
  update?: Document;
  many?: boolean;
  returns?: "before" | "after";
}

/** A call's arguments as they were given, and as its cursor has changed them. Each method has some of them. */
export interface Asked {
  method: Method;
  options: unknown;
  filter?: unknown;
  key?: unknown;
  stages?: unknown;
  documents?: unknown;
  operations?: unknown;
  change?: Change;
}

type Amended = Outcome & Partial<Pick<Decision, "mode" | "candidate">>;

/** One collection, for one user. */
export interface Guard extends Omit<Terms, "trusting"> {
  rules: Rules;
  /** Only `server/execute.ts` sends commands through these two. */
  db: Pick<Db, "databaseName" | "options" | "client">;
  collection: Pick<Collection, Setting>;
  driver: Driver;
  /** Those of `collection`, and of any other that is read on its behalf. */
  collectionOptions: CollectionOptions | undefined;
  /** The caller reads documents as BSON. `collection` does not, since its replies must be understood. */
  isRaw: boolean;
  payload: AccessPayload;
  /** It is only asked what it would do, and must send no write. */
  isDry?: boolean;
  /** No write is sent until this has settled. */
  beforeWriting?: Promise<unknown> | undefined;
  /** Changes the event of each call, or keeps it back. */
  amend?: (outcome: Outcome) => Amended | undefined;
  /** Wraps each call that gives a promise or a cursor. `proceed` carries that out, with some guard. */
  around?: (<T>(asked: Asked, proceed: (guard: Guard) => Promise<T>) => Promise<T>) | undefined;
  /** For a guard that makes one call, whose maker wants to learn the stamps that it writes. */
  stamps?: { create?: [string, unknown][]; update?: [string, unknown][] };
}

export function guardOf(terms: Terms, givenDb: Db, name: string, payload: AccessPayload, given: unknown): Guard {
  const { core, isReadOnly, comment } = terms;
  const rules = core.rules(name);
  const driver = driverOf(givenDb);
  const db = accepting(givenDb, driver);
  let collectionOptions = given ? { ...(given as CollectionOptions) } : undefined;
  let collection = db.collection(name, collectionOptions);
  // On a sharded cluster, "available" reads stale copies, with their old owners.
  const isStale = collection.readConcern?.level === "available";
  const isRaw = collection.bsonOptions.raw === true;
  if (isStale || isRaw) {
    collectionOptions = { ...collectionOptions, raw: false, ...(isStale && { readConcern: { level: "local" } }) };
    collection = db.collection(name, collectionOptions);
  }
  return { core, isReadOnly, comment, rules, db, driver, collection, collectionOptions, isRaw, payload };
}

/** Drivers before 6.11 lack the option, and the latest ones ignore it. */
export function heedsTimeout({ db, rules }: Guard): boolean {
  return (db as Db).collection(rules.name, { timeoutMS: 1 }).timeoutMS !== undefined;
}

const DBREF_KEY = Buffer.from("$ref\0");

/** Reads BSON for a schema or a validator: objects as objects, and other values as the application's client would. */
export function asRead({ core, collection, driver }: Guard, bytes: Uint8Array): Document {
  const storedAs = pick(collection.bsonOptions, DECODING) as BSON.DeserializeOptions;
  // The driver would make a DBRef of any object with `$ref` and `$id`, and so hide its other fields.
  const mayHoldDBRef = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).includes(DBREF_KEY);
  if (!mayHoldDBRef) return driver.own(BSON.deserialize(bytes, storedAs));
  return driver.own(asObjects(core.call("spellOut", {}, { rows: bytes, storedAs })));
}

/** A copy of a snapshot, for the application's own code. */
export function asShown<T>({ driver }: Guard, value: T): T {
  return driver.own(asObjects(value));
}
