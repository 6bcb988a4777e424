// Every command goes out through here. Elsewhere, the types of a guard's `db` and `collection` have no method that sends one.

import type { AggregateOptions, AggregationCursor, Collection, Db, Document } from "mongodb";
import { rethrowTooLarge } from "../../wire/values";
import type { Guard } from "../guard";
import type { Results } from "./results";
import { type Disclosure, safeError } from "./errors";

export interface Server {
  db: Db;
  collection: Collection;
}

/** `statements` are those of a write command. */
export async function execute<T>(
  guard: Guard,
  send: (server: Server) => T | Promise<T>,
  statements?: Disclosure[],
): Promise<T> {
  try {
    return await send(guard as Guard & Server);
  } catch (error) {
    return rethrowTooLarge(safeError(guard, error, statements));
  }
}

/** On the guarded collection, or on another that is read on its behalf. */
export function aggregate(
  guard: Guard,
  pipeline: Document[],
  options: AggregateOptions,
  name = guard.rules.name,
): Cursor {
  const { db, collection } = guard as Guard & Server;
  const start = name === guard.rules.name ? collection : db.collection(name, guard.collectionOptions);
  try {
    return new Cursor(guard, start.aggregate(pipeline, options));
  } catch (error) {
    throw safeError(guard, error);
  }
}

class Cursor implements Results {
  readonly #guard: Guard;
  readonly #cursor: AggregationCursor;

  constructor(guard: Guard, cursor: AggregationCursor) {
    this.#guard = guard;
    this.#cursor = cursor;
  }

  get closed(): boolean {
    return this.#cursor.closed;
  }

  toArray(): Promise<Document[]> {
    return execute(this.#guard, () => this.#cursor.toArray());
  }

  next(): Promise<Document | null> {
    return execute(this.#guard, () => this.#cursor.next());
  }

  hasNext(): Promise<boolean> {
    return execute(this.#guard, () => this.#cursor.hasNext());
  }

  close(): Promise<void> {
    return execute(this.#guard, () => this.#cursor.close());
  }

  bufferedCount(): number {
    return this.#cursor.bufferedCount();
  }

  readBufferedDocuments(count?: number): Document[] {
    return this.#cursor.readBufferedDocuments(count);
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Document, void, void> {
    try {
      for (let first; (first = await this.next());) yield* [first, ...this.readBufferedDocuments()];
    } finally {
      await this.close();
    }
  }
}
