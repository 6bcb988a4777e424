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

export class Source {
  readonly #call: Call;
  readonly #stream: ChangeStream<Document, Document>;
  /** That of the last event. Tokens are in the order of their text. */
  #lastToken = "";
  #ahead: Promise<Uint8Array[]> | undefined;

  /** `onProgress` is called whenever the server has answered. */
  static async open({ call, plan }: Watch, onProgress: () => void): Promise<Source> {
    await requireImages(besideStream(call));
    if (!(await readsRawFields(besideStream(call), plan.start)))
      throw new QueryError("UNSUPPORTED_METHOD", "watch needs version 6.6 or later of the driver");
    const stages = [...plan.onServer, { $replaceWith: { _id: "$_id", unread: ["$$ROOT"] } }];
    const own = {
      batchSize: USUAL_BATCH_SIZE,
      ...pick(call.options, STREAMING),
      // Under "required", the server's error would quote the event.
      fullDocument: "whenAvailable",
      fullDocumentBeforeChange: "whenAvailable",
      fieldsAsRaw: { unread: true },
    };
    const stream = await execute(call, "continue", ({ collection }) =>
      collection.watch<Document, Document>(stages, own),
    );
    return new Source(call, stream.on("resumeTokenChanged", onProgress));
  }

  private constructor(call: Call, stream: ChangeStream<Document, Document>) {
    [this.#call, this.#stream] = [call, stream];
  }

  get closed(): boolean {
    return !this.#ahead && this.#stream.closed;
  }

  /** How far the server has looked, unless that is past events yet to be fetched, or the token would name a document. */
  get timeToken(): unknown {
    if (this.#ahead) return undefined;
    const token = this.#stream.resumeToken as { _data?: unknown } | null;
    const text = token?._data;
    return typeof text === "string" && text.length <= LONGEST_TIME_TOKEN && text > this.#lastToken ? token : undefined;
  }

  /** One batch of the server's. Unless it `waits`, that may be empty. */
  async fetch(waits: boolean): Promise<Uint8Array[]> {
    const early = await this.#ahead?.finally(() => (this.#ahead = undefined));
    const rows = early?.length ? early : await this.#batch(waits);
    if (rows.length < LONG_BATCH || this.#stream.closed) return rows;
    (this.#ahead = this.#batch(false)).catch(() => {});
    // The driver needs a turn to send its command.
    await setImmediate();
    return rows;
  }

  close(): Promise<void> {
    return execute(this.#call, "continue", () => this.#stream.close());
  }

  async #batch(waits: boolean): Promise<Uint8Array[]> {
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
    const fresh = events.filter(({ _id }) => _id._data > this.#lastToken);
    this.#lastToken = fresh.at(-1)?._id._data ?? this.#lastToken;
    return fresh.length < events.length && fresh.length === 0
      ? this.#batch(waits)
      : fresh.map(({ unread }) => unread[0]);
  }
}

async function requireImages(call: Call): Promise<void> {
  const { name } = call.guard.rules;
  const found = await describeCollection(call, false);
  if (found?.options?.changeStreamPreAndPostImages?.enabled) return;
  const command = `db.runCommand({ ${found ? "collMod" : "create"}: ${JSON.stringify(name)}, changeStreamPreAndPostImages: { enabled: true } })`;
  const message = `watch judges each change by the document before and after it, and ${name} keeps no such images. Run once: ${command}`;
  throw new QueryError("NO_CHANGE_IMAGES", message);
}
