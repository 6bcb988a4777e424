// Sends a write's statements to the server.

import type { AnyBulkWriteOperation, Document } from "mongodb";
import type { Paths, PlannedStatement, Secrecy } from "../protocol";
import { documentOf, entriesOf, EXACT, rethrowTooLarge, serialize } from "../wire/values";
import type { Call } from "./call";
import { type Options, pick } from "./options";
import { withoutHidden } from "./server-errors";

const BYTES_PER_COMMAND = 8 * 1024 * 1024;

/** Documents that passed the check, and the conditions under which they did. */
export interface Statement extends Omit<PlannedStatement, "rows"> {
  ids: unknown[];
}

export interface Counts {
  matched: number;
  modified: number;
}

export function filterOf({ ids, conditions }: Statement): Document {
  return { _id: ids.length === 1 ? { $eq: ids[0] } : { $in: ids }, ...(conditions.length > 0 && { $and: conditions }) };
}

export function idsOf(statements: Statement[]): unknown[] {
  return statements.flatMap(({ ids }) => ids);
}

/** The commands of one write. Every error of theirs is cleared of hidden values. */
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
  async send(filter: Document, many: boolean, update = this.#update): Promise<Counts> {
    const { collection } = this.#call.guard;
    if (!update) {
      const { deletedCount } = await this.#cleared(
        collection[many ? "deleteMany" : "deleteOne"](filter, this.#options()),
      );
      return { matched: Number(deletedCount), modified: 0 };
    }
    const result = await this.#cleared(collection[many ? "updateMany" : "updateOne"](filter, update, this.#options()));
    return { matched: Number(result.matchedCount), modified: Number(result.modifiedCount) };
  }

  sendOne(statement: Statement): Promise<Counts> {
    return this.send(filterOf(statement), false, statement.replacement?.update);
  }

  /** The server's own upsert, for a rehearsal. It gives the new `_id`. */
  async upsert(filter: Document): Promise<unknown> {
    const isReplacement = !entriesOf(this.#update!)[0]?.[0].startsWith("$");
    const options = { ...this.#options(), ...EXACT, upsert: true };
    const sent = this.#call.guard.collection[isReplacement ? "replaceOne" : "updateOne"](
      filter,
      this.#update!,
      options,
    );
    return (await this.#cleared(sent)).upsertedId;
  }

  /** The result can hold any field: a retried command gives the stored document without its projection. */
  findAndModify(statement: Statement, mask: Paths | null, more: Options): Promise<Document | null> {
    const { collection } = this.#call.guard;
    const { keeps, paths } = mask ?? { keeps: true, paths: ["_id"] };
    const options = { ...this.#options(), ...more, projection: documentOf(paths.map((path) => [path, Number(keeps)])) };
    const [filter, update] = [filterOf(statement), statement.replacement?.update ?? this.#update];
    return this.#cleared(
      update ? collection.findOneAndUpdate(filter, update, options) : collection.findOneAndDelete(filter, options),
    );
  }

  /** In their order, in as few commands as will hold them. */
  async sendAll(statements: Statement[]): Promise<Counts> {
    const counts = { matched: 0, modified: 0 };
    for (const operations of this.#commands(statements)) {
      // The driver does not add up counts that it has read as Int32 objects.
      const options = { ...this.#call.statementOptions(), promoteValues: true };
      const result = await this.#cleared(this.#call.guard.collection.bulkWrite(operations, options));
      counts.matched += Number(result.matchedCount) + Number(result.deletedCount);
      counts.modified += Number(result.modifiedCount);
    }
    return counts;
  }

  *#commands(statements: Statement[]): Generator<AnyBulkWriteOperation[]> {
    const arrayFilters = pick(this.#call.options, ["arrayFilters"]);
    let operations: AnyBulkWriteOperation[] = [];
    let bytes = 0;
    for (const statement of statements) {
      const [filter, update] = [filterOf(statement), statement.replacement?.update ?? this.#update];
      const operation = update ? { updateMany: { filter, update, ...arrayFilters } } : { deleteMany: { filter } };
      const size = serialize(operation).length;
      if (operations.length > 0 && bytes + size > BYTES_PER_COMMAND) {
        yield operations;
        [operations, bytes] = [[], 0];
      }
      operations.push(operation);
      bytes += size;
    }
    if (operations.length > 0) yield operations;
  }

  #options(): Options {
    return { ...this.#call.statementOptions(), ...pick(this.#call.options, ["arrayFilters"]) };
  }

  #cleared<T>(command: Promise<T>): Promise<T> {
    return command.catch((error: unknown) => rethrowTooLarge(withoutHidden(error, this.#secrecy)));
  }
}
