import type { Document, Sort, SortDirection } from "mongodb";
import type * as Api from "../../index";
import { QueryError } from "../errors";
import type { Opened } from "./read";

/** The driver's cursor stays private: its own methods could add stages that nothing has checked. */
export class GuardedCursor<T> implements Api.GuardedCursor<T> {
  readonly #open: () => Opened;
  readonly #transforms: ((doc: any) => unknown)[] = [];
  #cursor: Opened | undefined;
  #isClosed = false;

  constructor(open: () => Opened) {
    this.#open = open;
  }

  map<U>(transform: (doc: T) => U): any {
    this.requireUnread();
    this.#transforms.push(transform);
    return this;
  }

  async toArray(): Promise<T[]> {
    const documents = (await (await this.#started())?.toArray()) ?? [];
    return this.#transforms.length === 0
      ? (documents as T[])
      : documents.map((document) => this.#transformed(document));
  }

  async next(): Promise<T | null> {
    const document = await (await this.#started())?.next();
    return document ? this.#transformed(document) : null;
  }

  async hasNext(): Promise<boolean> {
    return (await this.#started())?.hasNext() ?? false;
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    // Whoever began to read has been given the error.
    await (await this.#cursor?.catch(() => undefined))?.close();
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<T, void, void> {
    for await (const document of (await this.#started()) ?? []) yield this.#transformed(document);
  }

  protected requireUnread(): void {
    if (this.#cursor) throw new QueryError("INVALID_QUERY", "a cursor cannot be changed once it has been read");
  }

  #started(): Opened | undefined {
    return this.#isClosed ? undefined : (this.#cursor ??= this.#open());
  }

  #transformed(document: Document): T {
    return this.#transforms.reduce<unknown>((value, transform) => transform(value), document) as T;
  }
}

export class GuardedFindCursor<T> extends GuardedCursor<T> implements Api.GuardedFindCursor<T> {
  readonly #changes: Api.FindQuery;

  /** `open` is given what the cursor's methods have set. */
  constructor(open: (changes: Api.FindQuery) => Opened) {
    const changes: Api.FindQuery = {};
    super(() => open(changes));
    this.#changes = changes;
  }

  filter(filter: Document): this {
    return this.#change({ filter });
  }

  sort(sort: Sort | string, direction?: SortDirection): this {
    return this.#change({ sort: typeof sort === "string" && direction !== undefined ? [[sort, direction]] : sort });
  }

  skip(skip: number): this {
    return this.#change({ skip });
  }

  limit(limit: number): this {
    return this.#change({ limit });
  }

  project<U extends Document>(projection: Document): GuardedFindCursor<U> {
    return this.#change({ projection }) as unknown as GuardedFindCursor<U>;
  }

  #change(change: Api.FindQuery): this {
    this.requireUnread();
    Object.assign(this.#changes, change);
    return this;
  }
}
