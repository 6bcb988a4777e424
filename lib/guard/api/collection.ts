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
import { named, QueryError } from "../../errors";
import { type Call, capturePayload, perform } from "../call";
import { noteRefusal } from "../decisions";
import type { Asked, Change, Guard } from "../guard";
import type { Method } from "../options";
import { canInsert, explainAccess, explainInsert, explainQuery, permissions } from "../questions";
import { accessFilter, aggregate, countDocuments, distinct, estimatedDocumentCount, find } from "../read";
import { Feed } from "../watch/feed";
import { planWatch } from "../watch/judging";
import { GuardedChangeStream } from "../watch/stream";
import { bulkWrite } from "../write/bulk";
import { insertMany } from "../write/bulk/insert-many";
import { insertOne } from "../write/insert";
import { modify } from "../write/run";
import { GuardedAggregationCursor, GuardedFindCursor } from "./cursor";
import { OF_COLLECTION, refuseMethods } from "./unsupported";

/** The driver's signatures and results, and nothing else. */
export class GuardedCollection implements Api.GuardedCollection {
  readonly #guard: Guard;
  readonly collectionName: string;

  static {
    refuseMethods(this, OF_COLLECTION, (self, method, error) => self.#noteRefusal(method, error));
  }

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

  find<U>(filter?: unknown, options?: unknown): GuardedFindCursor<U> {
    return this.#find("find", filter, options);
  }

  async findOne<U>(filter?: unknown, options?: unknown): Promise<U | null> {
    const [found] = await this.#find<U>("findOne", filter, options).limit(1).toArray();
    return found ?? null;
  }

  countDocuments(filter?: unknown, options?: unknown): Promise<number> {
    return this.#perform({ method: "countDocuments", options, filter }, (call) => countDocuments(call, filter));
  }

  count(filter?: unknown, options?: unknown): Promise<number> {
    return this.#perform({ method: "count", options, filter }, (call) => countDocuments(call, filter));
  }

  estimatedDocumentCount(options?: unknown): Promise<number> {
    return this.#perform({ method: "estimatedDocumentCount", options }, estimatedDocumentCount);
  }

  distinct(key: unknown, filter?: unknown, options?: unknown): Promise<any[]> {
    return this.#perform({ method: "distinct", options, filter, key }, (call) => distinct(call, key, filter));
  }

  aggregate<U>(pipeline: unknown = [], givenOptions?: unknown): GuardedAggregationCursor<U> {
    const payload = capturePayload(this.#guard, "aggregate");
    return new GuardedAggregationCursor(
      (stages, options) =>
        this.#perform({ method: "aggregate", options, stages }, (call) => aggregate(call, stages), payload),
      pipeline,
      givenOptions,
      (error) => this.#noteRefusal("aggregate", error),
    );
  }

  /** As with a cursor, a failure shows when the stream is read. */
  watch(pipeline?: unknown, options?: unknown): Api.GuardedChangeStream<any> {
    try {
      let feed!: Feed;
      const start = (call: Call): Promise<void> => (feed = new Feed(planWatch(call, pipeline))).started;
      // Whoever reads the stream gets the error.
      perform(this.#guard, "watch", options, start).catch(() => {});
      return new GuardedChangeStream(feed);
    } catch (error) {
      return new GuardedChangeStream({ error });
    }
  }

  accessFilter(action: unknown = "read", options?: unknown): Promise<Document> {
    return this.#perform({ method: "accessFilter", options }, (call) => accessFilter(call, action));
  }

  explainAccess(id: unknown, options?: unknown): Promise<Api.AccessExplanation> {
    return this.#perform({ method: "explainAccess", options }, (call) => explainAccess(call, id));
  }

  explainInsert(doc: Document, options?: unknown): Promise<Api.InsertExplanation> {
    return this.#perform({ method: "explainInsert", options }, (call) => explainInsert(call, doc));
  }

  explainQuery(filter?: unknown, options?: unknown): Promise<Api.QueryExplanation> {
    return this.#perform({ method: "explainQuery", options }, (call) => explainQuery(call, filter));
  }

  permissions(ids: unknown, options?: unknown): Promise<(Api.DocumentPermissions | null)[]> {
    return this.#perform({ method: "permissions", options }, (call) => permissions(call, ids));
  }

  canInsert(doc: Document, options?: unknown): Promise<boolean> {
    return this.#perform({ method: "canInsert", options }, (call) => canInsert(call, doc));
  }

  insertOne(doc: Document, options?: unknown): Promise<InsertOneResult> {
    return this.#perform({ method: "insertOne", options, documents: [doc] }, (call) => insertOne(call, doc));
  }

  insertMany(documents: readonly Document[], options?: unknown): Promise<InsertManyResult> {
    return this.#perform({ method: "insertMany", options, documents }, (call) => insertMany(call, documents));
  }

  bulkWrite(operations: unknown, options?: unknown): Promise<BulkWriteResult> {
    return this.#perform({ method: "bulkWrite", options, operations }, (call) => bulkWrite(call, operations));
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

  #noteRefusal(method: string, error: unknown): void {
    const guard = this.#guard;
    if (!guard.isDry) noteRefusal(guard.core, guard.rules.name, method, error, guard);
  }

  #find<U>(method: Method, givenFilter: unknown, givenOptions: unknown): GuardedFindCursor<U> {
    const payload = capturePayload(this.#guard, method);
    return new GuardedFindCursor(
      (filter, options) => this.#perform({ method, options, filter }, (call) => find(call, filter), payload),
      (filter, options) =>
        this.#perform({ method: "count", options, filter }, (call) => countDocuments(call, filter), payload),
      givenFilter,
      givenOptions,
      (error) => this.#noteRefusal(method, error),
    );
  }

  /** Every failure is a rejection. */
  #perform<T>(
    asked: Asked,
    work: (call: Call) => Promise<T>,
    payload = capturePayload(this.#guard, asked.method),
  ): Promise<T> {
    const proceed = (guard: Guard): Promise<T> => perform(guard, asked.method, asked.options, work, payload);
    const fail = (error: unknown): Promise<never> => Promise.reject(named(error, this.collectionName, asked.method));
    try {
      // Not awaited: one more frame would push the caller's own out of an error's stack.
      return (this.#guard.around?.(asked, proceed) ?? proceed(this.#guard)).catch(fail);
    } catch (error) {
      return fail(error);
    }
  }

  async #update(method: Method, change: Change, options: unknown): Promise<UpdateResult> {
    const { matched, modified, upserted } = await this.#perform({ method, options, change }, (call) =>
      modify(call, change),
    );
    return {
      acknowledged: true,
      matchedCount: matched,
      modifiedCount: modified,
      upsertedCount: upserted ? 1 : 0,
      upsertedId: upserted ? (upserted.id as ObjectId) : null,
    };
  }

  async #delete(method: Method, change: Change, options: unknown): Promise<DeleteResult> {
    const { matched } = await this.#perform({ method, options, change }, (call) => modify(call, change));
    return { acknowledged: true, deletedCount: matched };
  }

  #findAndModify(method: Method, change: Change, given: unknown): Promise<Document | null> {
    return this.#perform({ method, options: given, change }, async (call) => {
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
    });
  }
}
