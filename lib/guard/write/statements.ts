// Sends a write's statements to the server.

import type { Collection, Db, Document } from "mongodb";
import { rootProjection } from "../../core/masks";
import type { PlannedStatement, Secrecy, Mask } from "../../core/protocol";
import { classify, documentOf, entriesOf, Scalar, serialize } from "../../wire/values";
import type { Call } from "../call";
import { type Options, pick } from "../options";
import { isBulkError } from "../driver";
import { execute } from "../server/execute";

const BYTES_PER_COMMAND = 8 * 1024 * 1024;

export const NO_DOCUMENT = { _id: { $in: [] } };

/** Documents that passed the check, and the conditions under which they did. */
export interface Statement extends Omit<PlannedStatement, "rows"> {
  ids: unknown[];
}

export interface Counts {
  matched: number;
  modified: number;
}

export function filterOf({ ids, conditions }: Statement): Document {
  const [id] = ids;
  // The server finds a bare `_id` without planning.
  const one = typeof id === "object" && id !== null && !(classify(id) instanceof Scalar) ? { $eq: id } : id;
  return { _id: ids.length === 1 ? one : { $in: ids }, ...(conditions.length > 0 && { $and: conditions }) };
}

export function isCountedThoughIdle({ replacement }: Statement): boolean {
  return replacement?.isCountedThoughIdle ?? false;
}

export function idsOf(statements: Statement[]): unknown[] {
  return statements.flatMap(({ ids }) => ids);
}

/** The commands of one write. */
export class Sender {
  readonly #call: Call;
  /** Absent for a delete. */
  readonly #update: Document | undefined;
  readonly #secrecy: Secrecy | null;

  constructor(call: Call, update: Document | undefined, secrecy: Secrecy | null) {
    this.#call = call;
    this.#update = update;
    this.#secrecy = secrecy;
  }

  within(call: Call): Sender {
    return new Sender(call, this.#update, this.#secrecy);
  }

  /** The caller's own change, for one document or for all that pass `filter`. */
  async send(filter: Document, many: boolean, update = this.#update, more?: Options): Promise<Counts> {
    const options = { ...this.#options(), ...more };
    if (!update) {
      const { deletedCount } = await this.#execute((to) => to[many ? "deleteMany" : "deleteOne"](filter, options));
      return { matched: Number(deletedCount), modified: 0 };
    }
    const result = await this.#execute((to) => to[many ? "updateMany" : "updateOne"](filter, update, options));
    return { matched: Number(result.matchedCount), modified: Number(result.modifiedCount) };
  }

  async sendOne(statement: Statement): Promise<Counts> {
    const counts = await this.send(filterOf(statement), statement.ids.length > 1, statement.replacement?.update);
    return isCountedThoughIdle(statement) ? { ...counts, modified: counts.matched } : counts;
  }

  /** The server's own upsert, for a trial. It gives the new `_id`. */
  async upsert(filter: Document, update = this.#update!): Promise<unknown> {
    const isReplacement = !Array.isArray(update) && !entriesOf(update)[0]?.[0].startsWith("$");
    const options = { ...this.#options(), promoteValues: true, upsert: true };
    const method = isReplacement ? "replaceOne" : "updateOne";
    return (await this.#execute((to) => to[method](filter, update, options))).upsertedId;
  }

  /** The result can hold any field: a retried command gives the stored document without its projection. */
  findAndModify(statement: Statement, mask: Mask | null, more: Options): Promise<Document | null> {
    const projection = documentOf(mask ? rootProjection(mask) : [["_id", 1]]);
    // A field that came as bytes could not be masked within.
    const options = { ...this.#options(), ...more, projection, fieldsAsRaw: {} };
    const [filter, update] = [filterOf(statement), statement.replacement?.update ?? this.#update];
    return this.#execute((to) =>
      update ? to.findOneAndUpdate(filter, update, options) : to.findOneAndDelete(filter, options),
    );
  }

  /** In their order, in few commands. Those of an update must be in a transaction. */
  async sendAll([first, ...later]: Statement[]): Promise<Counts> {
    // Most writes have no other, and a malformed update fails here before the rest are made.
    const counts = first ? await this.sendOne(first) : { matched: 0, modified: 0 };
    counts.modified += later.filter(isCountedThoughIdle).length;
    for (const parts of this.#commands(later)) {
      const { matched, modified } = await (this.#update ? this.#updateAll(parts) : this.#deleteAll(parts));
      counts.matched += matched;
      counts.modified += modified;
    }
    return counts;
  }

  async #deleteAll(parts: Document[]): Promise<Counts> {
    const { collation, ...options } = this.#options();
    const operations = parts.map(({ q }) => ({ deleteMany: { filter: q, ...(collation && { collation }) } }));
    // The driver does not add up counts that it has read as Int32 objects.
    const sent = this.#execute((to) => to.bulkWrite(operations, { ...options, promoteValues: true }));
    const result = await sent.catch((error: unknown) => {
      if (!isBulkError(error)) throw error;
      // The caller has made no bulk write.
      const { code, message: errmsg, errorLabels } = error;
      throw new this.#call.guard.driver.classes.MongoServerError({ code, errmsg, errorLabels });
    });
    return { matched: Number(result.deletedCount), modified: 0 };
  }

  /** Not by `bulkWrite`, whose errors lack a duplicate key's `keyPattern` and `keyValue`. */
  async #updateAll(parts: Document[]): Promise<Counts> {
    const { guard } = this.#call;
    const options = this.#options();
    const command = {
      update: guard.collection.collectionName,
      updates: parts.map((part) => ({ ...part, multi: true, ...pick(options, ["arrayFilters", "collation"]) })),
      ...pick(options, ["let", "comment", "maxTimeMS", "bypassDocumentValidation"]),
    };
    const how = {
      ...pick(options, ["session", "timeoutMS"]),
      readPreference: "primary",
      raw: false,
      promoteValues: true,
    } as const;
    return this.#execute(async (_, db) => {
      const { n, nModified, writeErrors } = await db.command(command, how);
      if (writeErrors?.[0]) throw new guard.driver.classes.MongoServerError({ ...writeErrors[0], index: 0 });
      return { matched: Number(n), modified: Number(nModified) };
    });
  }

  *#commands(statements: Statement[]): Generator<Document[]> {
    const more = serialize(pick(this.#call.options, ["arrayFilters", "collation"])).length;
    let parts: Document[] = [];
    let bytes = 0;
    for (const statement of statements) {
      const part = { q: filterOf(statement), u: statement.replacement?.update ?? this.#update };
      const size = serialize(part).length + more;
      if (parts.length > 0 && bytes + size > BYTES_PER_COMMAND) {
        yield parts;
        [parts, bytes] = [[], 0];
      }
      parts.push(part);
      bytes += size;
    }
    if (parts.length > 0) yield parts;
  }

  #options(): Options {
    return { ...this.#call.statementOptions(), ...this.#call.meaning(), ...pick(this.#call.options, ["arrayFilters"]) };
  }

  #execute<T>(send: (collection: Collection, db: Db) => Promise<T>): Promise<T> {
    return execute(this.#call.guard, ({ collection, db }) => send(collection, db), [{ secrecy: this.#secrecy }]);
  }
}

export function sum(all: Counts[]): Counts {
  return {
    matched: all.reduce((n, { matched }) => n + matched, 0),
    modified: all.reduce((n, { modified }) => n + modified, 0),
  };
}
