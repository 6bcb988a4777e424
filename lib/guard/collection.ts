import type { DeleteResult, Document, InsertManyResult, InsertOneResult, ObjectId, UpdateResult } from "mongodb";
import type * as Api from "../../index";
import { QueryError } from "../errors";
import { GuardedCursor, GuardedFindCursor } from "./cursor";
import { insertMany, insertOne } from "./insert";
import { modify } from "./modify";
import { allowed, type Method } from "./options";
import { accessFilter, countDocuments, distinct, explainAccess, find, read } from "./read";
import type { Target } from "./target";
import type { WriteCall } from "./write";

type Change = Omit<WriteCall, "options">;

/** The driver's signatures and results. The work is in the files beside this one. */
export class GuardedCollection implements Api.GuardedCollection {
  readonly #target: Target;
  readonly collectionName: string;

  constructor(target: Target) {
    this.#target = target;
    this.collectionName = target.rules.name;
  }

  find<U>(filter?: unknown, options?: unknown): GuardedFindCursor<U> {
    return new GuardedFindCursor((changes) => find(this.#target, filter, options, changes));
  }

  async findOne<U>(filter?: unknown, options?: unknown): Promise<U | null> {
    const [found] = await this.find<U>(filter, options).limit(1).toArray();
    return found ?? null;
  }

  countDocuments(filter?: unknown, options?: unknown): Promise<number> {
    return countDocuments(this.#target, filter, options);
  }

  distinct(key: unknown, filter?: unknown, options?: unknown): Promise<any[]> {
    return distinct(this.#target, key, filter, options);
  }

  aggregate<U>(pipeline: unknown = [], options?: unknown): GuardedCursor<U> {
    return new GuardedCursor(() => {
      if (!Array.isArray(pipeline)) throw new QueryError("INVALID_QUERY", "expected an array of stages", "pipeline");
      return read(this.#target, pipeline, allowed("aggregate", options));
    });
  }

  accessFilter(action: unknown = "read", options?: unknown): Promise<Document> {
    return accessFilter(this.#target, action, options);
  }

  explainAccess(id: unknown, options?: unknown): Promise<Api.AccessExplanation> {
    return explainAccess(this.#target, id, options);
  }

  insertOne(doc: Document, options?: unknown): Promise<InsertOneResult> {
    return insertOne(this.#target, doc, options);
  }

  insertMany(docs: readonly Document[], options?: unknown): Promise<InsertManyResult> {
    return insertMany(this.#target, docs, options);
  }

  updateOne(filter: unknown, change: Document, options?: unknown): Promise<UpdateResult> {
    return this.#update("updateOne", { kind: "update", filter, change }, options);
  }

  updateMany(filter: unknown, change: Document, options?: unknown): Promise<UpdateResult> {
    return this.#update("updateMany", { kind: "update", filter, change, many: true }, options);
  }

  replaceOne(filter: unknown, change: Document, options?: unknown): Promise<UpdateResult> {
    return this.#update("replaceOne", { kind: "replace", filter, change }, options);
  }

  deleteOne(filter: unknown = {}, options?: unknown): Promise<DeleteResult> {
    return this.#delete("deleteOne", { kind: "delete", filter }, options);
  }

  deleteMany(filter: unknown = {}, options?: unknown): Promise<DeleteResult> {
    return this.#delete("deleteMany", { kind: "delete", filter, many: true }, options);
  }

  findOneAndUpdate(filter: unknown, change: Document, options?: unknown): Promise<any> {
    return this.#findAndModify("findOneAndUpdate", { kind: "update", filter, change }, options);
  }

  findOneAndReplace(filter: unknown, change: Document, options?: unknown): Promise<any> {
    return this.#findAndModify("findOneAndReplace", { kind: "replace", filter, change }, options);
  }

  findOneAndDelete(filter: unknown, options?: unknown): Promise<any> {
    return this.#findAndModify("findOneAndDelete", { kind: "delete", filter }, options);
  }

  async #update(method: Method, change: Change, given: unknown): Promise<UpdateResult> {
    const { matched, modified, upserted } = await modify(this.#target, { ...change, options: allowed(method, given) });
    return {
      acknowledged: true,
      matchedCount: matched,
      modifiedCount: modified,
      upsertedCount: upserted ? 1 : 0,
      upsertedId: upserted ? (upserted.id as ObjectId) : null,
    };
  }

  async #delete(method: Method, change: Change, given: unknown): Promise<DeleteResult> {
    const { matched } = await modify(this.#target, { ...change, options: allowed(method, given) });
    return { acknowledged: true, deletedCount: matched };
  }

  async #findAndModify(method: Method, change: Change, given: unknown): Promise<Document | null> {
    const options = allowed(method, given);
    const returns: unknown = options.returnDocument ?? "before";
    if (returns !== "before" && returns !== "after") {
      throw new QueryError("INVALID_QUERY", 'expected "before" or "after"', "options.returnDocument");
    }
    const { matched, upserted, value = null } = await modify(this.#target, { ...change, returns, options });
    if (!options.includeResultMetadata) return value;
    const lastErrorObject = {
      n: upserted ? 1 : matched,
      ...(change.kind !== "delete" && { updatedExisting: matched > 0 }),
      ...(upserted && { upserted: upserted.id }),
    };
    return { lastErrorObject, value, ok: 1 };
  }
}
