import type {
  BSONSerializeOptions,
  BulkWriteResult,
  DeleteResult,
  Document,
  InsertManyResult,
  InsertOneResult,
  ObjectId,
  ReadConcern,
  ReadPreference,
  UpdateResult,
  WriteConcern,
} from "mongodb";
import type * as Api from "../../../index";
import { QueryError } from "../../errors";
import { bulkWrite } from "../write/bulk";
import { Call, type CapturedPayload, captureForRead, captureForWrite } from "../call";
import { GuardedAggregationCursor, GuardedFindCursor } from "./cursor";
import { insertMany, insertOne } from "../write/insert";
import { modify } from "../write/modify";
import { allowed, type Method } from "../options";
import { canInsert, explainAccess, explainInsert, permissions } from "../questions";
import { accessFilter, aggregate, countDocuments, distinct, estimatedDocumentCount, find } from "../read";
import type { Guard } from "../guard";
import { OF_COLLECTION, refuseMethods } from "./unsupported";
import { watch } from "../watch/stream";
import type { Change } from "../write/write";

/** The driver's signatures and results. The work is in the files beside this one. */
export class GuardedCollection implements Api.GuardedCollection {
  readonly #guard: Guard;
  readonly collectionName: string;

  constructor(guard: Guard) {
    this.#guard = guard;
    this.collectionName = guard.rules.name;
  }

  get dbName(): string {
    return this.#guard.collection.dbName;
  }

  get namespace(): string {
    return this.#guard.collection.namespace;
  }

  get readConcern(): ReadConcern | undefined {
    return this.#guard.collection.readConcern;
  }

  get readPreference(): ReadPreference | undefined {
    return this.#guard.collection.readPreference;
  }

  get writeConcern(): WriteConcern | undefined {
    return this.#guard.collection.writeConcern;
  }

  get bsonOptions(): BSONSerializeOptions {
    return { ...this.#guard.collection.bsonOptions, raw: this.#guard.isRaw };
  }

  find<U>(givenFilter?: unknown, givenOptions?: unknown): GuardedFindCursor<U> {
    const payload = this.#payloadOfCursor(false);
    return new GuardedFindCursor(
      (filter, options) => find(this.#guard, payload(), filter, options),
      (filter, options) => countDocuments(this.#guard, filter, options, payload()),
      givenFilter,
      givenOptions,
    );
  }

  async findOne<U>(filter?: unknown, options?: unknown): Promise<U | null> {
    const [found] = await this.find<U>(filter, options).limit(1).toArray();
    return found ?? null;
  }

  countDocuments(filter?: unknown, options?: unknown): Promise<number> {
    return countDocuments(this.#guard, filter, options);
  }

  count(filter?: unknown, options?: unknown): Promise<number> {
    return countDocuments(this.#guard, filter, options);
  }

  estimatedDocumentCount(options?: unknown): Promise<number> {
    return estimatedDocumentCount(this.#guard, options);
  }

  distinct(key: unknown, filter?: unknown, options?: unknown): Promise<any[]> {
    return distinct(this.#guard, key, filter, options);
  }

  aggregate<U>(pipeline: unknown = [], given?: unknown): GuardedAggregationCursor<U> {
    const payload = this.#payloadOfCursor(true);
    return new GuardedAggregationCursor(
      (stages, options) => aggregate(this.#guard, payload(), stages, options),
      pipeline,
      given,
    );
  }

  watch(pipeline?: unknown, options?: unknown): Api.GuardedChangeStream<any> {
    return watch(this.#guard, pipeline, options);
  }

  accessFilter(action: unknown = "read", options?: unknown): Promise<Document> {
    return accessFilter(this.#guard, action, options);
  }

  explainAccess(id: unknown, options?: unknown): Promise<Api.AccessExplanation> {
    return explainAccess(this.#guard, id, options);
  }

  explainInsert(doc: Document, options?: unknown): Promise<Api.InsertExplanation> {
    return explainInsert(this.#guard, doc, options);
  }

  permissions(ids: unknown, options?: unknown): Promise<(Api.DocumentPermissions | null)[]> {
    return permissions(this.#guard, ids, options);
  }

  canInsert(doc: Document, options?: unknown): Promise<boolean> {
    return canInsert(this.#guard, doc, options);
  }

  async insertOne(doc: Document, options?: unknown): Promise<InsertOneResult> {
    return insertOne(this.#write("insertOne", options), doc);
  }

  async insertMany(docs: readonly Document[], options?: unknown): Promise<InsertManyResult> {
    return insertMany(this.#write("insertMany", options), docs);
  }

  async bulkWrite(operations: unknown, options?: unknown): Promise<BulkWriteResult> {
    return bulkWrite(this.#write("bulkWrite", options), operations);
  }

  updateOne(filter: unknown, update: Document, options?: unknown): Promise<UpdateResult> {
    return this.#update("updateOne", { kind: "update", filter, update }, options);
  }

  updateMany(filter: unknown, update: Document, options?: unknown): Promise<UpdateResult> {
    return this.#update("updateMany", { kind: "update", filter, update, many: true }, options);
  }

  replaceOne(filter: unknown, update: Document, options?: unknown): Promise<UpdateResult> {
    return this.#update("replaceOne", { kind: "replace", filter, update }, options);
  }

  deleteOne(filter: unknown = {}, options?: unknown): Promise<DeleteResult> {
    return this.#delete("deleteOne", { kind: "delete", filter }, options);
  }

  deleteMany(filter: unknown = {}, options?: unknown): Promise<DeleteResult> {
    return this.#delete("deleteMany", { kind: "delete", filter, many: true }, options);
  }

  findOneAndUpdate(filter: unknown, update: Document, options?: unknown): Promise<any> {
    return this.#findAndModify("findOneAndUpdate", { kind: "update", filter, update }, options);
  }

  findOneAndReplace(filter: unknown, update: Document, options?: unknown): Promise<any> {
    return this.#findAndModify("findOneAndReplace", { kind: "replace", filter, update }, options);
  }

  findOneAndDelete(filter: unknown, options?: unknown): Promise<any> {
    return this.#findAndModify("findOneAndDelete", { kind: "delete", filter }, options);
  }

  /** The payload is read now. As with all of a cursor's errors, a failure shows when the cursor is read. */
  #payloadOfCursor(reachesAll: boolean): () => CapturedPayload {
    try {
      const payload = captureForRead(this.#guard, reachesAll);
      return () => payload;
    } catch (error) {
      return () => {
        throw error;
      };
    }
  }

  #write(method: Method, options: unknown): Call {
    return Call.of(this.#guard, allowed(method, options), captureForWrite(this.#guard));
  }

  async #update(method: Method, change: Change, given: unknown): Promise<UpdateResult> {
    const { matched, modified, upserted } = await modify(this.#write(method, given), change);
    return {
      acknowledged: true,
      matchedCount: matched,
      modifiedCount: modified,
      upsertedCount: upserted ? 1 : 0,
      upsertedId: upserted ? (upserted.id as ObjectId) : null,
    };
  }

  async #delete(method: Method, change: Change, given: unknown): Promise<DeleteResult> {
    const { matched } = await modify(this.#write(method, given), change);
    return { acknowledged: true, deletedCount: matched };
  }

  async #findAndModify(method: Method, change: Change, given: unknown): Promise<Document | null> {
    const call = this.#write(method, given);
    const { options } = call;
    const returns: unknown = options.returnDocument ?? "before";
    if (returns !== "before" && returns !== "after") {
      throw new QueryError("INVALID_QUERY", 'expected "before" or "after"', "options.returnDocument");
    }
    const { matched, upserted, value = null } = await modify(call, { ...change, returns });
    if (!options.includeResultMetadata) return value;
    const lastErrorObject = {
      n: upserted ? 1 : matched,
      ...(change.kind !== "delete" && { updatedExisting: matched > 0 }),
      ...(upserted && { upserted: upserted.id }),
    };
    return { lastErrorObject, value, ok: 1 };
  }
}

refuseMethods(GuardedCollection, OF_COLLECTION);
