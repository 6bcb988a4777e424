// Brings a user's events one by one. It takes another batch only when the reader has got through the last, so nothing piles up.

import type { Document } from "mongodb";
import { Backlog } from "./backlog";
import { throughStages, type Watch } from "./judging";
import { Subscription } from "./subscription";

/** Changes that the user cannot see may never stop coming, and `tryNext` must still return. */
const LONGEST_TRY_MS = 1000;

export class Feed {
  /** Is given a token that lies after every event so far, whenever they are all delivered. */
  onIdle = (_token: unknown): void => {};
  readonly #backlog: Backlog;
  #source: Subscription | undefined;
  #fetching: Promise<boolean> | undefined;
  #isClosed = false;
  #hasProgressed = false;
  #onOpen = (): void => {};
  readonly #open = new Promise<void>((resolve) => (this.#onOpen = resolve));

  #onFailure = (_: unknown): void => {};
  /** It settles when the server first answers, or the stream fails before that. */
  readonly started = Promise.race([this.#open, new Promise<never>((_, reject) => (this.#onFailure = reject))]);

  constructor(readonly watch: Watch) {
    this.#backlog = new Backlog(watch);
  }

  /** It is closed, or the server has ended it and every event is delivered. */
  get hasEnded(): boolean {
    return this.#isClosed || (!this.#fetching && this.#backlog.isEmpty && (this.#source?.closed ?? false));
  }

  async opened(): Promise<void> {
    await Promise.race([this.#open, this.#fetching ?? (this.#source ? this.#open : this.#fetch(false))]);
  }

  /** The next event, if it can be delivered without waiting. */
  take(): Document | undefined {
    const event = this.#backlog.peek();
    if (event) this.#backlog.advance();
    return event;
  }

  /** Whether `take` now has an event. Unless it `waits`, it gives up when the server does. */
  async prepare(waits: boolean): Promise<boolean> {
    const end = performance.now() + LONGEST_TRY_MS;
    for (let fetches = 0; !this.#backlog.peek();) {
      if (!this.#backlog.isEmpty) await this.#backlog.judgeMore();
      else if (this.hasEnded || (!waits && fetches++ > 0 && performance.now() > end)) return false;
      else if (!(await (this.#fetching ?? this.#fetch(waits))) && !waits) return false;
    }
    return true;
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.#backlog.fill([]);
    await this.#source?.close();
  }

  /** Whether the server had any event. */
  #fetch(waits: boolean): Promise<boolean> {
    const fetch = async (): Promise<boolean> => {
      if (this.#source) this.#reportIdle();
      const source = (this.#source ??= await this.#openSource());
      const rows = this.#isClosed ? [] : await source.fetch(waits);
      if (!this.#isClosed) this.#backlog.fill(rows);
      this.#onOpen();
      this.#reportIdle();
      return rows.length > 0;
    };
    const fetching = fetch();
    fetching.catch(this.#onFailure);
    return (this.#fetching = fetching.finally(() => (this.#fetching = undefined)));
  }

  async #openSource(): Promise<Subscription> {
    // So that the server tells at the start what is wrong with them.
    if (this.watch.plan.onEvents.length > 0) await throughStages(this.watch, []);
    return new Subscription(this.watch, () => {
      if (this.#hasProgressed) return;
      this.#hasProgressed = true;
      // By then, the events of that answer are in the backlog.
      setImmediate(() => {
        this.#hasProgressed = false;
        this.#onOpen();
        this.#reportIdle();
      });
    });
  }

  #reportIdle(): void {
    const token = !this.#isClosed && this.#backlog.isEmpty && this.#source?.timeToken;
    if (token) this.onIdle(token);
  }
}
