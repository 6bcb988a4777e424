// Every command goes out through here. Elsewhere, the types of a guard's `db` and `collection` have no method that sends one.

import { setTimeout as sleep } from "node:timers/promises";
import type { AggregationCursor, Collection, Db, Document } from "mongodb";
import type { Redaction } from "../../core/protocol";
import { RolepipeError } from "../../errors";
import { rethrowTooLarge } from "../../wire/values";
import { accounted } from "../accounted";
import type { Call } from "../call";
import type { Guard } from "../guard";
import { type Options, pick } from "../options";
import { isOutage } from "./codes";
import { safeError, type SentStatement } from "./errors";

/** What a command is for. That decides which of the call's options it gets. */
export type Purpose =
  /** To read on the caller's behalf. */
  | "read"
  /** To read for a write: the primary's newest data. */
  | "check"
  | "write"
  /** To ask about the deployment, or to commit: outside the call's session, and whatever its signal says. */
  | "control"
  /** To go on with a cursor, or to clean up. It may outlast the call. */
  | "continue";

export interface Server {
  db: Db;
  collection: Collection;
}

const OUTAGE_PAUSE_MS = 100;
const IN_SESSION = ["session", "maxTimeMS", "comment"];
const INHERITED = {
  read: [...IN_SESSION, "signal", "readPreference", "readConcern"],
  check: [...IN_SESSION, "signal", "readConcern"],
  write: [...IN_SESSION, "writeConcern", "bypassDocumentValidation"],
};

function optionsFor(call: Call, purpose: Purpose): Options {
  if (purpose === "continue") return {};
  const left = call.timeLeft();
  const timeLimit = left === undefined ? {} : { timeoutMS: left === Infinity ? 0 : Math.max(1, Math.ceil(left)) };
  if (purpose === "control") return timeLimit;
  // The driver's writes take no signal, nor do the reads of its early releases.
  call.options.signal?.throwIfAborted();
  const options = Object.assign(pick(call.options, INHERITED[purpose]), timeLimit);
  if (purpose !== "check") return options;
  return { ...options, readPreference: "primary", ...(!call.inTransaction && { readConcern: "local" }) };
}

/** `send` must give `options` to the driver. A write's `statements` are one for each that it sends, or one for all. */
export async function execute<T>(
  call: Call,
  purpose: Purpose,
  send: (server: Server, options: Options) => T | Promise<T>,
  statements: SentStatement[] = [],
): Promise<T> {
  if (purpose === "write" && call.guard.isDry) throw new Error("a dry call cannot write");
  if (purpose === "write" && call.guard.beforeWriting) await call.guard.beforeWriting;
  if (purpose === "write" && call.hasLostTransaction)
    throw new RolepipeError("WRITE_CONFLICT", "the transaction was ended before the write");
  const options = optionsFor(call, purpose);
  try {
    return await accounted(call.guard.core, () => send(call.guard as Guard & Server, options));
  } catch (error) {
    return rethrowTooLarge(safeError(call.guard, error, statements));
  }
}

/** A write command whose statements are all redacted alike. */
export function executeWrite<T>(
  call: Call,
  redaction: Redaction,
  send: (server: Server, options: Options) => Promise<T>,
): Promise<T> {
  return execute(call, "write", send, [{ redaction }]);
}

/** For a read that the driver does not retry, or not often enough to outlast an election. */
export async function retryingOutages<T>(read: () => Promise<T>, mostAttempts: number): Promise<T> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await read();
    } catch (error) {
      if (attempt === mostAttempts || !isOutage(error)) throw error;
    }
    await sleep(attempt * OUTAGE_PAUSE_MS);
  }
}

/** On the guarded collection, or on another that is read on its behalf. Nothing is sent until the results are read. */
export function aggregate(
  call: Call,
  purpose: "read" | "check",
  pipeline: Document[],
  more?: Options,
  name = call.guard.rules.name,
): Results {
  const { db, collection, rules, collectionOptions } = call.guard as Guard & Server;
  const options = Object.assign(optionsFor(call, purpose), more);
  try {
    const source = name === rules.name ? collection : db.collection(name, collectionOptions);
    return new Results(call, source.aggregate(pipeline, options));
  } catch (error) {
    throw safeError(call.guard, error, []);
  }
}

/** The documents of a read. The driver's cursor stays out of reach, since its methods send commands. */
export class Results {
  readonly #call: Call;
  readonly #cursor: AggregationCursor<Document> | undefined;
  /** It comes before the cursor's documents. */
  readonly #first: Document[] = [];

  constructor(call: Call, cursor?: AggregationCursor<Document>) {
    this.#call = call;
    this.#cursor = cursor;
  }

  /** Makes `document` the next one: to put back one that was taken, or as the only result where there is no cursor. */
  withFirst(document: Document): this {
    this.#first.push(document);
    return this;
  }

  get closed(): boolean {
    return this.#first.length === 0 && (this.#cursor?.closed ?? true);
  }

  toArray(): Promise<Document[]> {
    const first = this.#first.splice(0);
    const rest = execute(this.#call, "continue", () => this.#cursor?.toArray() ?? []);
    return first.length > 0 ? rest.then((documents) => first.concat(documents)) : rest;
  }

  next(): Promise<Document | null> {
    return execute(this.#call, "continue", () => this.#first.pop() ?? this.#cursor?.next() ?? null);
  }

  hasNext(): Promise<boolean> {
    return execute(this.#call, "continue", () => this.#first.length > 0 || (this.#cursor?.hasNext() ?? false));
  }

  close(): Promise<void> {
    this.#first.length = 0;
    return execute(this.#call, "continue", () => this.#cursor?.close());
  }

  bufferedCount(): number {
    return this.#first.length + (this.#cursor?.bufferedCount() ?? 0);
  }

  readBufferedDocuments(count?: number): Document[] {
    const first = this.#first.splice(0, count ?? 1);
    return first.concat(this.#cursor?.readBufferedDocuments(count && count - first.length) ?? []);
  }
}
