// A write's statements, as commands of the driver.

import type { Document } from "mongodb";
import type { PlannedStatement } from "../../core/protocol";
import { isDocument } from "../../core/query";
import { classify, Scalar, serialize } from "../../wire/values";
import { type Options, pick, SEMANTIC } from "../options";
import { isBulkError } from "../server/codes";
import { givenCollation } from "../server/collation";
import { executeWrite, type Server } from "../server/execute";
import { NO_DOCUMENT } from "../server/lookups";
import { isOnCluster } from "../server/sharding";
import { bareId } from "./ids";
import type { Write } from "./request";

const BYTES_PER_COMMAND = 8 * 1024 * 1024;
const OF_CHANGE = [...SEMANTIC, "arrayFilters"];
const OF_EACH_STATEMENT = ["arrayFilters", "collation"];

/** Documents that passed the check, and the preconditions under which they did. */
export interface Statement extends Omit<PlannedStatement, "rows"> {
  ids: unknown[];
}

export interface WriteResult {
  matched: number;
  modified: number;
  /** Set when an upsert inserted. */
  upserted?: { id: unknown };
  value?: Document | null;
}

export const NO_MATCH: WriteResult = { matched: 0, modified: 0 };

export function sum(results: WriteResult[]): WriteResult {
  const add = (a: WriteResult, b: WriteResult): WriteResult => ({
    ...b,
    matched: a.matched + b.matched,
    modified: a.modified + b.modified,
  });
  return results.reduce(add, NO_MATCH);
}

export function filterOf({ ids, conditions }: Statement): Document {
  const id = bareId(ids[0]);
  // The server finds a bare `_id` without planning.
  const one = typeof id === "object" && id !== null && !(classify(id) instanceof Scalar) ? { $eq: id } : id;
  return { _id: ids.length === 1 ? one : { $in: ids.map(bareId) }, ...(conditions.length > 0 && { $and: conditions }) };
}

/** For a statement that the server is only to parse. A router takes it only as one for many. */
export function matchingNothing({ call, plan }: Write): { filter: Document; many: boolean } {
  if (!isOnCluster(call)) return { filter: NO_DOCUMENT, many: false };
  return { filter: plan.routing ?? NO_DOCUMENT, many: true };
}

export function idsOf(statements: Statement[]): unknown[] {
  return statements.flatMap(({ ids }) => ids);
}

/** The statements for the documents that pass `test`, which is asked once for each, in order. */
export function onlyFor(statements: Statement[], test: (id: unknown) => boolean): Statement[] {
  return statements.map((one) => ({ ...one, ids: one.ids.filter(test) })).filter(({ ids }) => ids.length > 0);
}

/** A command with the options that give the caller's change its meaning. */
export function executeChange<T>(
  { call, plan }: Write,
  send: (server: Server, options: Options) => Promise<T>,
): Promise<T> {
  return executeWrite(call, plan.redaction, (server, options) =>
    send(server, Object.assign(options, pick(call.options, OF_CHANGE))),
  );
}

/** For one document, or for all that pass `filter`. */
export function sendStatement(
  write: Write,
  filter: Document,
  many: boolean,
  update = write.change.update,
  more?: Options,
): Promise<WriteResult> {
  return executeChange(write, async ({ collection }, own) => {
    const options = { ...own, ...more };
    if (!update) {
      const { deletedCount } = await collection[many ? "deleteMany" : "deleteOne"](filter, options);
      return { matched: Number(deletedCount), modified: 0 };
    }
    const { matchedCount, modifiedCount } = await collection[many ? "updateMany" : "updateOne"](
      filter,
      update,
      options,
    );
    return { matched: Number(matchedCount), modified: Number(modifiedCount) };
  });
}

/** In their order, in few commands. More than one of an update must be in a transaction. */
export async function sendAll(write: Write, statements: Statement[]): Promise<WriteResult> {
  const [first, ...later] = statements;
  if (!first) return NO_MATCH;
  // Most writes have no other, and a malformed update fails here before the rest are made.
  const many = first.ids.length > 1 || first.isForMany || isUnroutable(write, first.ids[0]);
  const results = [await sendStatement(write, filterOf(first), many, first.replacement?.update)];
  for (const parts of commands(write, later))
    results.push(await (write.change.update ? updateAll : deleteAll)(write, parts));
  const { matched, modified } = sum(results);
  return { matched, modified: modified + statements.filter(({ replacement }) => replacement?.countsAsModified).length };
}

/** A router finds no shard for text under the caller's collation, and then takes only a statement for many. */
function isUnroutable({ call }: Write, id: unknown): boolean {
  return (
    isOnCluster(call) && givenCollation(call) === true && (typeof bareId(id) === "string" || isDocument(bareId(id)))
  );
}

async function deleteAll(write: Write, parts: Document[]): Promise<WriteResult> {
  const operations = parts.map(({ q, collation }) => ({ deleteMany: { filter: q, ...(collation && { collation }) } }));
  const result = await executeChange(write, ({ collection }, { collation: _, ...options }) =>
    // The driver does not add up counts that it has read as Int32 objects.
    collection.bulkWrite(operations, { ...options, promoteValues: true }),
  ).catch((error: unknown) => {
    if (!isBulkError(error)) throw error;
    // The caller has made no bulk write.
    const { code, message: errmsg, errorLabels } = error;
    throw new write.call.guard.driver.classes.MongoServerError({ code, errmsg, errorLabels });
  });
  return { matched: Number(result.deletedCount), modified: 0 };
}

/** Not by `bulkWrite`, whose errors lack a duplicate key's `keyPattern` and `keyValue`. */
function updateAll(write: Write, updates: Document[]): Promise<WriteResult> {
  return executeChange(write, async ({ db, collection }, options) => {
    const command = {
      update: collection.collectionName,
      updates,
      ...pick(options, ["let", "comment", "maxTimeMS", "bypassDocumentValidation"]),
    };
    const how = {
      ...pick(options, ["session", "timeoutMS"]),
      readPreference: "primary",
      raw: false,
      promoteValues: true,
    } as const;
    const { n, nModified, writeErrors } = await db.command(command, how);
    if (writeErrors?.[0]) throw new write.call.guard.driver.classes.MongoServerError({ ...writeErrors[0], index: 0 });
    return { matched: Number(n), modified: Number(nModified) };
  });
}

/** The statements as the server takes them, in lists that each fit one command. */
function* commands({ call, change }: Write, statements: Statement[]): Generator<Document[]> {
  let parts: Document[] = [];
  let bytes = 0;
  for (const statement of statements) {
    const u = statement.replacement?.update ?? change.update;
    const part = { q: filterOf(statement), u, multi: true, ...pick(call.options, OF_EACH_STATEMENT) };
    const size = serialize(part).length;
    if (parts.length > 0 && bytes + size > BYTES_PER_COMMAND) {
      yield parts;
      [parts, bytes] = [[], 0];
    }
    parts.push(part);
    bytes += size;
  }
  if (parts.length > 0) yield parts;
}
