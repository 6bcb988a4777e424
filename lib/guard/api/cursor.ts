import { EventEmitter } from "node:events";
import { Readable } from "node:stream";
import type {
  CollationOptions,
  Document,
  Hint,
  ReadConcernLike,
  ReadPreferenceLike,
  Sort,
  SortDirection,
} from "mongodb";
import type * as Api from "../../../index";
import { QueryError } from "../../errors";
import { type Options, pick } from "../options";
import type { Opened } from "../read";
import type { Results } from "../server/execute";
import { OF_AGGREGATION_CURSOR, OF_CURSOR, OF_FIND_CURSOR, refuseMethods } from "./unsupported";

/** Sends a read. `query` is its filter or its stages. */
type Send<Outcome> = (query: unknown, options: unknown) => Outcome;

/** A cursor's read, as its methods have changed it. */
interface Read {
  readonly open: Send<Opened>;
  query: unknown;
  options: unknown;
  /** Is told when a method that the guard lacks is called. */
  readonly onRefusal: ((error: unknown) => void) | undefined;
}

/** The driver's cursor stays private: its own methods could add stages that nothing has checked. */
abstract class GuardedCursor<T> extends EventEmitter implements Api.GuardedCursor<T> {
  readonly #read: Read;
  readonly #transforms: ((doc: any) => unknown)[] = [];
  #opened: Opened | undefined;
  /** What `#opened` gave, once it has. Null for no documents. */
  #results: Results | null | undefined;
  #isClosed = false;
  #hasEnded = false;

  constructor(open: Send<Opened>, query: unknown, options: unknown, onRefusal?: Read["onRefusal"]) {
    super();
    this.#read = { open, query, options, onRefusal };
  }

  get closed(): boolean {
    return this.#isClosed || this.#hasEnded || this.#results === null || (this.#results?.closed ?? false);
  }

  abstract clone(): any;

  map<U>(transform: (doc: T) => U): any {
    this.#requireUnread();
    this.#transforms.push(transform);
    return this;
  }

  batchSize(batchSize: number): this {
    return this.setOptions({ batchSize });
  }

  maxTimeMS(maxTimeMS: number): this {
    return this.setOptions({ maxTimeMS });
  }

  collation(collation: CollationOptions): this {
    return this.setOptions({ collation });
  }

  hint(hint: Hint): this {
    return this.setOptions({ hint });
  }

  comment(comment: unknown): this {
    return this.setOptions({ comment });
  }

  allowDiskUse(allowDiskUse = true): this {
    return this.setOptions({ allowDiskUse });
  }

  withReadPreference(readPreference: ReadPreferenceLike): this {
    return this.setOptions({ readPreference });
  }

  withReadConcern(readConcern: ReadConcernLike): this {
    return this.setOptions({ readConcern });
  }

  async toArray(): Promise<T[]> {
    const documents = (await (await this.#started())?.toArray()) ?? [];
    this.#end();
    return this.#transformed(documents);
  }

  async next(): Promise<T | null> {
    return (await this.#take())[0] ?? null;
  }

  /** No guarded cursor is tailable, so it never has to give up waiting. */
  tryNext(): Promise<T | null> {
    return this.next();
  }

  async hasNext(): Promise<boolean> {
    return (await this.#started())?.hasNext() ?? false;
  }

  async forEach(visit: (doc: T) => boolean | void): Promise<void> {
    let taken = await this.#take();
    while (taken.length > 0 && visit(taken[0]!) !== false) taken = await this.#take();
  }

  stream({ transform }: { transform?: (doc: T) => unknown } = {}): Readable {
    const stream = new Readable({
      objectMode: true,
      highWaterMark: 1,
      read: () => {
        const pushed = this.#take().then((taken) => {
          if (taken.length === 0) return stream.push(null);
          const value = transform ? transform(taken[0]!) : taken[0];
          // It would end the stream, with the rest unread.
          if (value === null) throw new QueryError("INVALID_QUERY", "a document of a stream cannot be mapped to null");
          return stream.push(value);
        });
        pushed.catch((error: Error) => stream.destroy(error));
      },
      destroy: (error, done) => void this.close().then(() => done(error), done),
    });
    return stream;
  }

  bufferedCount(): number {
    return this.#results?.bufferedCount() ?? 0;
  }

  /** As on the driver, `map` does not apply to these. */
  readBufferedDocuments(count?: number): any[] {
    return this.#results?.readBufferedDocuments(count) ?? [];
  }

  rewind(): void {
    // There is nobody to tell of a failure, and the server frees an idle cursor by itself.
    this.#release().catch(() => {});
    [this.#opened, this.#results, this.#isClosed, this.#hasEnded] = [undefined, undefined, false, false];
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    await this.#release();
    this.#end();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<T, void, void> {
    try {
      for (let taken = await this.#take(); taken.length > 0; taken = await this.#take()) yield taken[0]!;
    } finally {
      await this.close();
    }
  }

  /** A copy, for the subclasses and the refused methods. */
  currentRead(): Read {
    return { ...this.#read };
  }

  protected setQuery(change: (query: unknown) => unknown): this {
    this.#requireUnread();
    this.#read.query = change(this.#read.query);
    return this;
  }

  protected setOptions(changes: Options): this {
    this.#requireUnread();
    const given = this.#read.options ?? {};
    // Anything else is refused when the cursor is read.
    if (typeof given === "object" && !Array.isArray(given)) this.#read.options = { ...given, ...changes };
    return this;
  }

  #requireUnread(): void {
    if (this.#opened) throw new QueryError("INVALID_QUERY", "a cursor cannot be changed once it has been read");
  }

  async #started(): Opened {
    if (this.#isClosed || this.#hasEnded) return undefined;
    const opened = (this.#opened ??= this.#read.open(this.#read.query, this.#read.options));
    const results = await opened;
    if (opened === this.#opened) this.#results = results ?? null;
    return results;
  }

  /** The next document, or none. */
  async #take(): Promise<T[]> {
    const document = await (this.#results && !this.closed ? this.#results : await this.#started())?.next();
    if (!document) this.#end();
    return document ? this.#transformed([document]) : [];
  }

  async #release(): Promise<void> {
    // Whoever began to read has been given the error.
    await (await this.#opened?.catch(() => undefined))?.close();
  }

  #end(): void {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    this.emit("close");
  }

  #transformed(documents: Document[]): T[] {
    if (this.#transforms.length === 0) return documents as T[];
    return documents.map((one) => this.#transforms.reduce<unknown>((value, transform) => transform(value), one) as T);
  }
}

const COUNTED_BY = [
  "skip",
  "limit",
  "collation",
  "hint",
  "let",
  "permitted",
  "session",
  "readPreference",
  "readConcern",
  "maxTimeMS",
];

export class GuardedFindCursor<T> extends GuardedCursor<T> implements Api.GuardedFindCursor<T> {
  readonly #count: Send<Promise<number>>;

  constructor(
    open: Send<Opened>,
    count: Send<Promise<number>>,
    filter: unknown,
    options: unknown,
    onRefusal?: Read["onRefusal"],
  ) {
    super(open, filter, options, onRefusal);
    this.#count = count;
  }

  clone(): GuardedFindCursor<any> {
    const { open, query, options, onRefusal } = this.currentRead();
    return new GuardedFindCursor(open, this.#count, query, options, onRefusal);
  }

  async count(given?: Options): Promise<number> {
    const { query, options } = this.currentRead();
    return this.#count(query, { ...pick(options ?? {}, COUNTED_BY), ...given });
  }

  filter(filter: Document): this {
    return this.setQuery(() => filter);
  }

  sort(sort: Sort | string, direction?: SortDirection): this {
    return this.setOptions({ sort: typeof sort === "string" && direction !== undefined ? [[sort, direction]] : sort });
  }

  skip(skip: number): this {
    return this.setOptions({ skip });
  }

  limit(limit: number): this {
    return this.setOptions({ limit });
  }

  project<U extends Document>(projection: Document): GuardedFindCursor<U> {
    return this.setOptions({ projection }) as unknown as GuardedFindCursor<U>;
  }
}

export class GuardedAggregationCursor<T> extends GuardedCursor<T> implements Api.GuardedAggregationCursor<T> {
  clone(): GuardedAggregationCursor<any> {
    const { open, query, options, onRefusal } = this.currentRead();
    return new GuardedAggregationCursor(open, query, options, onRefusal);
  }

  addStage(stage: Document): any {
    return this.setQuery((stages) => (Array.isArray(stages) ? [...stages, stage] : stages));
  }

  match($match: Document): this {
    return this.addStage({ $match });
  }

  sort($sort: Sort): this {
    return this.addStage({ $sort });
  }

  skip($skip: number): this {
    return this.addStage({ $skip });
  }

  limit($limit: number): this {
    return this.addStage({ $limit });
  }

  project($project: Document): any {
    return this.addStage({ $project });
  }

  group($group: Document): any {
    return this.addStage({ $group });
  }

  lookup($lookup: Document): this {
    return this.addStage({ $lookup });
  }

  unwind($unwind: Document | string): this {
    return this.addStage({ $unwind });
  }

  redact($redact: Document): this {
    return this.addStage({ $redact });
  }

  geoNear($geoNear: Document): this {
    return this.addStage({ $geoNear });
  }
}

const report = (cursor: GuardedCursor<unknown>, _: string, error: unknown): void =>
  cursor.currentRead().onRefusal?.(error);
refuseMethods(GuardedCursor, OF_CURSOR, report);
refuseMethods(GuardedFindCursor, OF_FIND_CURSOR, report);
refuseMethods(GuardedAggregationCursor, OF_AGGREGATION_CURSOR, report);
