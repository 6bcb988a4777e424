import type { WriteProgress } from "../../../index";
import { RolepipeError } from "../../errors";
import { serialize } from "../../wire/values";
import type { Call } from "../call";
import { asRead } from "../guard";
import { isServerError } from "../driver";
import { isInterruption } from "../server/codes";

const IDS_PER_CHUNK = 1000;

/** Whether a statement that failed so may have been carried out all the same. */
export function leavesDoubt(error: unknown): boolean {
  return isServerError(error) ? isInterruption(error) : !(error instanceof RolepipeError);
}

/** A list of `_id`s that is kept as BSON, since a write can have millions. */
export class Ids {
  count = 0;
  readonly #chunks: Uint8Array[] = [];
  #latest: unknown[] = [];

  add(ids: unknown[]): void {
    this.count += ids.length;
    for (const id of ids) if (this.#latest.push(id) === IDS_PER_CHUNK) this.#pack();
  }

  /** As the application's client would read them. */
  read(call: Call): unknown[] {
    this.#pack();
    return this.#chunks.flatMap((chunk): unknown[] => asRead(call.guard, chunk).ids);
  }

  /** As they are stored. */
  *exact({ guard }: Call): Generator<unknown> {
    this.#pack();
    for (const rows of this.#chunks) yield* guard.core.call("spellOut", {}, { rows }).ids;
  }

  #pack(): void {
    this.#chunks.push(serialize({ ids: this.#latest }));
    this.#latest = [];
  }
}

/** What a write has done so far, so that no error hides it. */
export class Progress {
  readonly written = new Ids();
  /** Their statement's reply was lost. */
  readonly uncertain = new Ids();
  /** They changed after the check, and were not written. */
  readonly conflicts = new Ids();
  /** The transaction that it was all in has been aborted. */
  isUndone = false;

  async committing(ids: unknown[], commit: () => Promise<void>): Promise<void> {
    await this.sending(ids, commit);
    this.written.add(ids);
  }

  /** Runs a statement that writes these documents, or none of them. */
  async sending<T>(ids: unknown[], send: () => Promise<T>): Promise<T> {
    try {
      return await send();
    } catch (error) {
      if (leavesDoubt(error)) this.uncertain.add(ids);
      throw error;
    }
  }

  /** The error, which now says which documents were written. */
  explain(call: Call, error: unknown): unknown {
    const { written, uncertain, conflicts } = this;
    // The server's error has aborted the caller's transaction.
    const isUndone = this.isUndone || (call.inTransaction && isServerError(error));
    if (isUndone || written.count + uncertain.count + conflicts.count === 0) return error;
    const progress: WriteProgress = {
      writtenIds: written.read(call),
      uncertainIds: uncertain.read(call),
      conflictIds: conflicts.read(call),
    };
    // A signal's reason can be shared between calls, and a validator can throw anything.
    if (error instanceof Error && Object.isExtensible(error) && error !== call.options.signal?.reason) {
      return Object.assign(error, progress);
    }
    const stopped = new RolepipeError("WRITE_CONFLICT", `the write was stopped after ${written.count} document(s)`);
    return Object.assign(stopped, progress, { cause: error });
  }
}
