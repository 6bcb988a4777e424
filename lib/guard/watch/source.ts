// The driver's own change stream, read as BSON. Its events are not judged yet, so nothing of them may get out.

import { setImmediate } from "node:timers/promises";
import type { ChangeStream, Document } from "mongodb";
import { QueryError } from "../../errors";
import type { Call } from "../call";
import { describeCollection } from "../server/deployment";
import { readsRawFields } from "../server/lookups";
import { pick, STREAMING } from "../options";
import { execute } from "../server/execute";
import { besideStream, type Watch } from "./judging";

/** An event's token holds a UUID and the document's `_id`. One this short has room for the time alone. */
const LONGEST_TIME_TOKEN = 48;
const USUAL_BATCH_SIZE = 1000;
/** After a batch this long, the server probably has more. It then makes the next while this one is judged. */
const LONG_BATCH = 100;

const STARTS = ["resumeAfter", "startAfter", "startAtOperationTime"];

export interface Token {
  _data: string;
}

export interface Row {
  token: Token;
  bytes: Uint8Array;
}

/** Tokens are in the order of their text. */
export const textOf = (token: Token | undefined): string => token?._data ?? "";

export const hasOnlyTime = (token: Token | undefined): boolean => textOf(token).length <= LONGEST_TIME_TOKEN;

export class Source {
  readonly #call: Call;
  readonly #stream: ChangeStream<Document, Document>;
  /** A start of the caller's may lie in the future. */
  readonly #startsNow: boolean;
  /** That of the last event that `fetch` has given, and that of the last one that the driver has. */
  #lastToken: Token | undefined;
  #lastRead: Token | undefined;
  #ahead: Promise<Row[]> | undefined;

  /** It starts `after` that token, or else where the caller says. `onProgress` is called whenever the server has answered. */
  static async open({ call, plan }: Watch, after: Token | undefined, onProgress: () => void): Promise<Source> {
    await requireImages(besideStream(call));
    if (!(await readsRawFields(besideStream(call), plan.start)))
      throw new QueryError("UNSUPPORTED_METHOD", "watch needs version 6.6 or later of the driver");
    const stages = [...plan.onServer, { $replaceWith: { _id: "$_id", unread: ["$$ROOT"] } }];
    const own = {
      batchSize: USUAL_BATCH_SIZE,
      ...pick(call.options, after ? STREAMING.filter((name) => !STARTS.includes(name)) : STREAMING),
      ...(after && { resumeAfter: after }),
      // Under "required", the server's error would quote the event.
      fullDocument: "whenAvailable",
      fullDocumentBeforeChange: "whenAvailable",
      fieldsAsRaw: { unread: true },
    };
    const stream = await execute(call, "continue", ({ collection }) =>
      collection.watch<Document, Document>(stages, own),
    );
    return new Source(call, stream.on("resumeTokenChanged", onProgress), after);
  }

  private constructor(call: Call, stream: ChangeStream<Document, Document>, after: Token | undefined) {
    [this.#call, this.#stream, this.#lastToken, this.#lastRead] = [call, stream, after, after];
    this.#startsNow = STARTS.every((name) => call.options[name] === undefined);
  }

  get closed(): boolean {
    return !this.#ahead && this.#stream.closed;
  }

  /** The server probably has more. */
  get isBehind(): boolean {
    return this.#ahead !== undefined;
  }

  /** How far the server has looked, unless that is past events yet to be fetched, or the token would name a document. */
  get timeToken(): Token | undefined {
    const token = (this.#ahead ? undefined : (this.#stream.resumeToken ?? undefined)) as Token | undefined;
    const isPastAll = this.#lastRead === this.#lastToken && textOf(token) > textOf(this.#lastToken);
    return isPastAll && hasOnlyTime(token) ? token : undefined;
  }

  /** It has given every event up to here, and will give all later ones. */
  get position(): Token | undefined {
    return this.#lastToken || this.#startsNow ? (this.timeToken ?? this.#lastToken) : undefined;
  }

  /** One batch of the server's. Unless it `waits`, that may be empty. */
  async fetch(waits: boolean): Promise<Row[]> {
    const early = await this.#ahead?.finally(() => (this.#ahead = undefined));
    const rows = early?.length ? early : await this.#batch(waits);
    this.#lastToken = this.#lastRead;
    if (rows.length < LONG_BATCH || this.#stream.closed) return rows;
    (this.#ahead = this.#batch(false)).catch(() => {});
    // The driver needs a turn to send its command.
    await setImmediate();
    return rows;
  }

  close(): Promise<void> {
    return execute(this.#call, "continue", () => this.#stream.close());
  }

  async #batch(waits: boolean): Promise<Row[]> {
    const stream = this.#stream;
    // Only the latest drivers have this on the stream itself.
    const buffered = (): number => stream.bufferedCount?.() ?? Reflect.get(stream, "cursor").bufferedCount();
    const events = await execute(this.#call, "continue", async () => {
      const first = await (waits ? stream.next() : stream.tryNext());
      const all = first ? [first] : [];
      while (all.length > 0 && buffered() > 0) all.push(await stream.next());
      return all;
    });
    // Some drivers note no token in `tryNext`, and so resume before its event.
    const fresh = events.filter(({ _id }) => _id._data > textOf(this.#lastRead));
    this.#lastRead = fresh.at(-1)?._id ?? this.#lastRead;
    return fresh.length < events.length && fresh.length === 0
      ? this.#batch(waits)
      : fresh.map(({ _id, unread }) => ({ token: _id, bytes: unread[0] }));
  }
}

export async function requireImages(call: Call): Promise<void> {
  const { name } = call.guard.rules;
  const found = await describeCollection(call, false);
  if (found?.options?.changeStreamPreAndPostImages?.enabled) return;
  const command = `db.runCommand({ ${found ? "collMod" : "create"}: ${JSON.stringify(name)}, changeStreamPreAndPostImages: { enabled: true } })`;
  const message = `watch judges each change by the document before and after it, and ${name} keeps no such images. Run once: ${command}`;
  throw new QueryError("NO_CHANGE_IMAGES", message);
}
