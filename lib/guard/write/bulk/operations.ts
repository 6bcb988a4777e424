// Reads the operations of a `bulkWrite`, each once, and plans them.

import type { Document } from "mongodb";
import { QueryError, relocated } from "../../../errors";
import { sizeOf } from "../../../wire/values";
import type { Call } from "../../call";
import type { Change } from "../../guard";
import { checked, pick } from "../../options";
import { givenCollation, hasCollation } from "../../server/collation";
import { type Listing, listIndexes } from "../../server/indexes";
import { KnownKeys } from "../../server/preflight";
import { isOnCluster, learnSharding } from "../../server/sharding";
import { type NewDocument, newDocument } from "../new-document";
import { planned, readArguments, type UnplannedWrite, withListing, withRequest, type Write } from "../request";

export interface Insert {
  /** Its place in the caller's list. */
  index: number;
  fresh: NewDocument;
}

export interface Modification<W = Write> {
  index: number;
  /** Its call has the operation's own options. */
  write: W;
  /** About the size of the roles' condition in its statement, if it needs no check. */
  directBytes?: number;
}

export type Operation = Insert | Modification<UnplannedWrite>;
/** An operation that has its plan. */
export type Task = Insert | Modification;

/** Each statement that needs no check repeats the roles' condition, with the user's keys. Past this in all, a check costs less. */
const MOST_REPEATED_BYTES = 8 * 1024 * 1024;

const FINDING = ["filter", "collation", "hint"];
const UPDATING = [...FINDING, "update", "upsert", "arrayFilters"];

const MODIFICATIONS: Record<string, [kind: Change["kind"], many: boolean, properties: string[]]> = {
  replaceOne: ["replace", false, [...FINDING, "replacement", "upsert", "sort"]],
  updateOne: ["update", false, [...UPDATING, "sort"]],
  updateMany: ["update", true, UPDATING],
  deleteOne: ["delete", false, FINDING],
  deleteMany: ["delete", true, FINDING],
};

export function propertiesOf(name: string): string[] {
  return Object.hasOwn(MODIFICATIONS, name) ? MODIFICATIONS[name]![2] : [];
}

/** In the order in which the driver runs them. Unordered, that is all inserts, then all updates, then all deletes. */
export function readOperations(call: Call, given: unknown): Operation[] {
  if (!Array.isArray(given)) throw new QueryError("INVALID_QUERY", "expected an array of operations", "operations");
  const operations = Array.from(given, (one, index) => {
    try {
      return readOperation(call, one, index);
    } catch (error) {
      throw inOperation(index, error);
    }
  });
  const rank = (one: Operation): number => {
    if ("fresh" in one) return 0;
    return one.write.change.kind === "delete" ? 2 : 1;
  };
  return isOrdered(call) ? operations : operations.sort((a, b) => rank(a) - rank(b));
}

/** The documents of an `insertMany`. */
export function readInserts(call: Call, given: unknown): Insert[] {
  if (!Array.isArray(given)) throw new QueryError("INVALID_QUERY", "expected an array of documents", "documents");
  return Array.from(given).map((one, index) => ({ index, fresh: newDocument(call, one, `documents[${index}]`) }));
}

export function isOrdered({ options }: Call): boolean {
  return options.ordered !== false;
}

function readOperation(call: Call, given: unknown, index: number): Operation {
  const [entry, ...others] = Object.entries(given ?? {});
  const [name = "", body] = entry ?? [];
  if (others.length > 0 || (name !== "insertOne" && !Object.hasOwn(MODIFICATIONS, name))) {
    const names = ["insertOne", ...Object.keys(MODIFICATIONS)].join(", ");
    throw new QueryError("INVALID_QUERY", `expected an object with exactly one of ${names}`);
  }
  if (name === "insertOne") {
    // The driver also takes the document without its wrapper.
    const document: unknown = (body as Document | undefined)?.document ?? body;
    return { index, fresh: newDocument(call, document, "document") };
  }
  const [kind, many, properties] = MODIFICATIONS[name]!;
  const { filter, update, replacement, ...options } = checked(body, properties, name, name);
  const change = { kind, many, filter, update: update ?? replacement };
  return { index, write: readArguments(call.with(options), change) };
}

export async function plannedTasks(call: Call, operations: Operation[]): Promise<Task[]> {
  const calls = operations.flatMap((one) => ("write" in one ? [one.write.call] : []));
  await learnSharding(call);
  const first = operations.find((one) => "write" in one);
  // Its plan says which shard to ask. An error of its own comes again below.
  if (first && isOnCluster(call))
    await planned(withRequest(first.write, { isolation: "callersTransaction" })).catch(() => {});
  // A guess will not do: by the time that it proved wrong, earlier operations would stand.
  const isCollated = calls.some(({ options }) => !options.collation) && (await hasCollation(call, "check"));
  const hasHint = calls.some(({ options }) => options.hint);
  let listing: Listing | undefined = hasHint && !call.inTransaction ? await listIndexes(call) : undefined;
  // Relations are numbered for one kind of collation.
  const keys = [false, true].map(() => new KnownKeys([], MOST_REPEATED_BYTES / calls.length));

  const tasks: Task[] = [];
  let directBytes = 0;
  for (const operation of operations) {
    if ("fresh" in operation) {
      tasks.push(operation);
      continue;
    }
    const { index, write: given } = operation;
    const isTooLong = directBytes * calls.length > MOST_REPEATED_BYTES && !call.inTransaction;
    // Such a plan is right outside a transaction too.
    const isolation = isTooLong ? "ownTransaction" : "callersTransaction";
    const changes = { isCollated: givenCollation(given.call) ?? isCollated, isolation } as const;
    const unplanned = withRequest(listing ? withListing(given, listing) : given, changes);
    const write = await planned(unplanned, keys[Number(changes.isCollated)]).catch((error: unknown) =>
      Promise.reject(inOperation(index, error)),
    );
    listing = write.listing;
    if ("direct" in write.plan.matching) directBytes ||= sizeOf(write.plan.matching.direct.filter);
    tasks.push({ index, write, directBytes });
    await call.giveWay();
  }
  return tasks;
}

/** An error about a query then says which operation it is about. */
export function inOperation(index: number, error: unknown): unknown {
  if (!(error instanceof QueryError) || /^(operations|options)\b/.test(error.path ?? "")) return error;
  return relocated(error, `operations[${index}]${error.path ? `.${error.path}` : ""}`);
}

/** As the driver quotes it in a write error. The statement that was sent would tell of the roles, and of stored values. */
export function asQuoted(operation: Operation): Document {
  if ("fresh" in operation) return operation.fresh.given!;
  const { call, change, given } = operation.write;
  const { kind, many, filter } = change;
  const { options } = call;
  if (kind === "delete") return { q: filter, limit: many ? 0 : 1, ...pick(options, ["collation", "hint"]) };
  const more = pick(options, ["upsert", "hint", "arrayFilters", "collation"]);
  return { q: filter, u: given, ...more, ...(many && { multi: true }) };
}
