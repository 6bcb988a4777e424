// Streams that ask the same of the server share one cursor, so that it sends each change once. Each still judges every change
// for its own user. A stream starts on a cursor of its own, and goes back to one if its reader falls behind.

import type { Db } from "mongodb";
import { serialize } from "../../wire/values";
import { pick } from "../options";
import type { Watch } from "./judging";
import { hasOnlyTime, type Row, Source, textOf, type Token } from "./source";

/** The most that is queued for one reader, before another batch is added. */
const [MOST_ROWS, MOST_BYTES] = [1000, 16_000_000];
/** A cursor that nobody has read for longer may be far behind. */
const LONGEST_REST_MS = 2000;

/** By what they ask of the server: the cursors that other streams can move to. */
const offered = new WeakMap<Db["client"], Map<string, SharedSource>>();

/** Nothing for a stream whose session or time limit is its own. */
function requestOf({ call, plan }: Watch): string | undefined {
  if (call.options.session || call.timeLeft() !== undefined) return undefined;
  const { namespace, readConcern, readPreference } = call.guard.collection;
  const options = pick(call.options, ["batchSize", "maxAwaitTimeMS", "maxTimeMS", "comment"]);
  const reading = JSON.stringify([readConcern, readPreference, call.options.readConcern, call.options.readPreference]);
  return Buffer.from(serialize({ namespace, stages: plan.onServer, options, reading })).toString("latin1");
}

class SharedSource {
  readonly subscriptions = new Set<Subscription>();
  /** It has given no change after this token, and will give all of them. */
  floor: string | undefined;
  /** The command under way. It never rejects, and tells whether the server had any change. */
  poll: { start: number; hadRows: Promise<boolean> } | undefined;
  #caughtUpAt = -Infinity;

  constructor(readonly source: Source) {}

  /** Whether a stream that moves to it will not have to wait for old changes. */
  get isCurrent(): boolean {
    const rest = (this.poll?.start ?? performance.now()) - this.#caughtUpAt;
    return rest < LONGEST_REST_MS && this.floor !== undefined && !this.source.closed;
  }

  polled(waits: boolean): NonNullable<SharedSource["poll"]> {
    return (this.poll ??= { start: performance.now(), hadRows: this.#distribute(waits) });
  }

  async #distribute(waits: boolean): Promise<boolean> {
    const { source, subscriptions } = this;
    try {
      const rows = await source.fetch(waits);
      this.floor = rows.at(-1)?.token._data ?? this.floor ?? source.position?._data;
      this.#caughtUpAt = source.isBehind ? -Infinity : performance.now();
      for (const subscription of subscriptions) subscription.receive(rows, source);
      return rows.length > 0;
    } catch (error) {
      this.#caughtUpAt = -Infinity;
      for (const subscription of subscriptions) subscription.failure = { error };
      return false;
    } finally {
      this.poll = undefined;
    }
  }
}

/** One stream's changes, in their order and each once, from whichever cursor. */
export class Subscription {
  failure: { error: unknown } | undefined;
  readonly #watch: Watch;
  readonly #request: string | undefined;
  readonly #offered: Map<string, SharedSource>;
  #shared: SharedSource | undefined;
  #waiting: Uint8Array[] = [];
  #waitingBytes = 0;
  /** Every change up to here has been received. */
  #position: Token | undefined;
  /** The position from which it moved to its cursor. */
  #movedAt = "";
  #isClosed = false;
  #wake = (): void => {};

  /** `onProgress` is called whenever the server has answered. */
  constructor(
    watch: Watch,
    readonly onProgress: () => void,
  ) {
    const { client } = watch.call.guard.db;
    [this.#watch, this.#request, this.#offered] = [watch, requestOf(watch), offered.get(client) ?? new Map()];
    offered.set(client, this.#offered);
  }

  get closed(): boolean {
    const hasEnded = this.#shared !== undefined && !this.#shared.poll && this.#shared.source.closed;
    return this.#isClosed || (hasEnded && this.#waiting.length === 0 && !this.failure);
  }

  /** How far the server has looked, unless that is past changes yet to be fetched, or the token would name a document. */
  get timeToken(): Token | undefined {
    if (!this.#shared || this.#waiting.length > 0) return undefined;
    // Another stream's command may be under way.
    const token = this.#shared.subscriptions.size > 1 ? this.#position : this.#shared.source.timeToken;
    return hasOnlyTime(token) && textOf(token) >= textOf(this.#position) ? token : undefined;
  }

  /** The next changes. There may be none, even if it `waits`. */
  async fetch(waits: boolean): Promise<Uint8Array[]> {
    const start = performance.now();
    while (this.#waiting.length === 0 && !this.failure && !this.closed) {
      this.#move();
      if (!this.#shared) await this.#open();
      if (!this.#shared) break;
      const poll = this.#shared.polled(waits && this.#request === undefined);
      const hadRows = await new Promise<boolean>((resolve) => {
        this.#wake = () => resolve(false);
        void poll.hadRows.then(resolve);
      });
      // An earlier poll can end without a change that was made before this call.
      if (!hadRows && poll.start >= start && this.#shared) break;
    }
    const { failure } = this;
    if (failure && this.#waiting.length === 0) {
      this.failure = undefined;
      throw failure.error;
    }
    this.#waitingBytes = 0;
    return this.#waiting.splice(0);
  }

  receive(rows: Row[], { closed, position }: Source): void {
    const isFull = this.#waiting.length >= MOST_ROWS || this.#waitingBytes >= MOST_BYTES;
    // That cursor has then ended with a collection which was dropped before this stream began.
    const isOfEarlierCollection = closed && this.#movedAt > textOf(position);
    if ((isFull && rows.length > 0) || isOfEarlierCollection) return this.#leaveInBackground();
    const received = textOf(this.#position);
    for (const { token, bytes } of rows) {
      if (token._data <= received) continue;
      this.#waiting.push(bytes);
      this.#waitingBytes += bytes.length;
    }
    if (textOf(position) > received) this.#position = position;
  }

  async close(): Promise<void> {
    [this.#isClosed, this.#waiting] = [true, []];
    this.#wake();
    await this.#leave();
  }

  /** Moves to the offered cursor, if that will miss none of its changes. Where none is current, it offers its own. */
  #move(): void {
    if (this.#request === undefined || !this.#position) return;
    const other = this.#offered.get(this.#request);
    if (!other?.isCurrent) {
      if (this.#shared?.isCurrent) this.#offered.set(this.#request, this.#shared);
    } else if (other !== this.#shared && other.floor! <= this.#position._data) {
      this.#leaveInBackground();
      this.#join(other, this.#position._data);
    }
  }

  async #open(): Promise<void> {
    const onProgress = (): void => shared.subscriptions.forEach((one) => one.onProgress());
    const shared: SharedSource = new SharedSource(await Source.open(this.#watch, this.#position, onProgress));
    this.#join(shared, "");
    if (this.#isClosed) await this.#leave();
  }

  #join(shared: SharedSource, movedAt: string): void {
    [this.#shared, this.#movedAt] = [shared, movedAt];
    shared.subscriptions.add(this);
  }

  async #leave(): Promise<void> {
    const shared = this.#shared;
    this.#shared = undefined;
    if (!shared?.subscriptions.delete(this) || shared.subscriptions.size > 0) return;
    if (this.#offered.get(this.#request!) === shared) this.#offered.delete(this.#request!);
    await shared.source.close();
  }

  #leaveInBackground(): void {
    // There is nobody to tell of a failure, and the server frees an idle cursor by itself.
    this.#leave().catch(() => {});
  }
}
