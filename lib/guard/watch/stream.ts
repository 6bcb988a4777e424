import { EventEmitter } from "node:events";
import { Readable } from "node:stream";
import { type Document, MongoAPIError } from "mongodb";
import type * as Api from "../../../index";
import { Mode } from "../../wire/encode";
import { withoutUndefined } from "../../wire/undefined";
import type { Call } from "../call";
import { Feed } from "./feed";
import type { Watch } from "./judging";

export function planWatch(call: Call, stages: unknown): Watch {
  const { user, encoder } = call.boundUser();
  const use = { action: "find", ignoreUndefined: call.ignoreUndefined } as const;
  const text = withoutUndefined(encoder.encode(stages ?? [], Mode.Syntax), "pipeline", use);
  return { call, plan: call.guard.core.call("planWatch", { user, stages: text }, { encoder }) };
}

/** The surface of the driver's `ChangeStream`. That one stays private, since it gives events unjudged. */
export class GuardedChangeStream extends EventEmitter implements Api.GuardedChangeStream<any> {
  readonly #feed: Feed | undefined;
  readonly #ApiError = MongoAPIError;
  #failure: { error: unknown } | undefined;
  #token: unknown = null;
  #mode: "iterator" | "EventEmitter" | undefined;
  #isEmitting = false;
  #closing: Promise<void> | undefined;
  /** Reads that overlap take turns. */
  #lastRead: Promise<unknown> = Promise.resolve();
  #delivered = 0;

  /** `onFeed` is given the promise of its first answer. */
  constructor(start: Watch | { error: unknown }, onFeed?: (started: Promise<void>) => void) {
    super();
    if ("error" in start) this.#failure = start;
    else {
      this.#feed = new Feed(start, (token) => this.#reach(token));
      onFeed?.(this.#feed.started);
      this.#token = start.call.options.startAfter ?? start.call.options.resumeAfter ?? null;
      this.#ApiError = start.call.guard.driver.classes.MongoAPIError;
    }
    this.on("newListener", (event) => event === "change" && this.#startEmitting());
  }

  get resumeToken(): unknown {
    return this.#token;
  }

  get closed(): boolean {
    return this.#closing !== undefined || (this.#feed?.hasEnded ?? false);
  }

  async opened(): Promise<void> {
    await this.#attempt((feed) => feed.opened());
    if (this.#closing) throw this.#closedError();
  }

  async next(): Promise<Document> {
    const event = await this.#read(true);
    if (!event) throw this.#closedError();
    return event;
  }

  async tryNext(): Promise<Document | null> {
    if (this.#closing) throw this.#closedError();
    return (await this.#read(false)) ?? null;
  }

  async hasNext(): Promise<boolean> {
    this.#use("iterator");
    // An event that a read under way takes was still to come when this was asked.
    const delivered = this.#delivered;
    const isThere = async (): Promise<boolean | undefined> =>
      this.#delivered > delivered || this.#attempt((feed) => feed.prepare(true));
    return (await this.#inTurn(isThere)) ?? false;
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Document, void, void> {
    try {
      this.#use("iterator");
      for (let event; (event = this.#take() ?? (await this.#read(true)));) yield event;
    } finally {
      await this.close();
    }
  }

  stream({ transform }: { transform?: (event: Document) => unknown } = {}): Readable {
    if (this.closed) throw this.#closedError();
    const stream = new Readable({
      objectMode: true,
      // An event that waited in its buffer would have been judged too early.
      highWaterMark: 0,
      read: () => {
        const pushed = this.#read(true).then((event) => stream.push(event ? (transform?.(event) ?? event) : null));
        pushed.catch((error: Error) => stream.destroy(error));
      },
      destroy: (error, done) => void this.close().then(() => done(error), done),
    });
    return stream;
  }

  close(): Promise<void> {
    return (this.#closing ??= Promise.resolve(this.#feed?.close()).finally(() => this.emit("close")));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #use(mode: "iterator" | "EventEmitter"): void {
    if ((this.#mode ??= mode) !== mode)
      throw new this.#ApiError(`ChangeStream cannot be used as an ${mode} after being used as an ${this.#mode}`);
  }

  #closedError(): unknown {
    return this.#failure ? this.#failure.error : new this.#ApiError("ChangeStream is closed");
  }

  #inTurn<T>(read: () => Promise<T>): Promise<T> {
    return (this.#lastRead = this.#lastRead.then(read, read));
  }

  #read(waits: boolean): Promise<Document | undefined> {
    this.#use("iterator");
    return this.#inTurn(async () => {
      let event = this.#take();
      while (!event && (await this.#attempt((feed) => feed.prepare(waits)))) event = this.#take();
      return event;
    });
  }

  #take(): Document | undefined {
    const event = this.#feed?.take();
    if (!event) return undefined;
    this.#delivered++;
    this.#reach(event._id);
    return event;
  }

  /** Nothing, once it is closed. As on the driver, every error but a timeout closes it. */
  async #attempt<T>(step: (feed: Feed) => Promise<T>): Promise<T | undefined> {
    try {
      if (this.#failure) throw this.#failure.error;
      const outcome = this.#closing ? undefined : await step(this.#feed!);
      if (this.closed) await this.close();
      return outcome;
    } catch (error) {
      if (this.#closing && !this.#failure) return undefined;
      if ((error as Error).name === "MongoOperationTimeoutError") throw error;
      this.#failure = { error };
      await this.close().catch(() => {});
      throw error;
    }
  }

  #reach(token: unknown): void {
    if (token !== this.#token) this.emit("resumeTokenChanged", (this.#token = token));
  }

  #startEmitting(): void {
    this.#use("EventEmitter");
    if (this.#isEmitting) return;
    this.#isEmitting = true;
    // An error that nobody listens for is then an uncaught exception, as on the driver.
    this.#emitAll().catch((error: unknown) =>
      process.nextTick(() => {
        throw error;
      }),
    );
  }

  async #emitAll(): Promise<void> {
    const isWanted = (): boolean => this.listenerCount("change") > 0;
    do {
      try {
        await this.#attempt((feed) => feed.prepare(true));
        for (let event; isWanted() && (event = this.#take());) this.emit("change", event);
      } catch (error) {
        this.emit("error", error);
      }
    } while (isWanted() && !this.#closing);
    this.#isEmitting = false;
  }
}
