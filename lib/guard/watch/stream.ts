import { EventEmitter } from "node:events";
import { Readable } from "node:stream";
import { type Document, MongoAPIError } from "mongodb";
import type * as Api from "../../../index";
import type { Feed } from "./feed";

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

  constructor(feed: Feed | { error: unknown }) {
    super();
    if ("error" in feed) this.#failure = feed;
    else {
      const { options, guard } = feed.watch.call;
      this.#feed = feed;
      this.#token = options.startAfter ?? options.resumeAfter ?? null;
      this.#ApiError = guard.driver.classes.MongoAPIError;
      feed.onIdle = (token) => this.#reach(token);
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
