import type { WriteProgress } from "../../../index";
import { RolepipeError } from "../../errors";
import type { Call } from "../call";
import { isServerError, mayHaveWritten } from "../server/codes";
import { Ids } from "./ids";

/** What a write has done so far, so that no error hides it. */
export class Progress {
  readonly written = new Ids();
  /** Their statement's reply was lost. */
  readonly uncertain = new Ids();
  /** They changed after the check, and were not written. */
  readonly conflicts = new Ids();
  /** The transaction that it was all in has been aborted. */
  isUndone = false;

  get isEmpty(): boolean {
    return this.written.count + this.uncertain.count + this.conflicts.count === 0;
  }

  /** Runs a statement that writes these documents, or none of them. */
  async sending<T>(ids: unknown[], send: () => Promise<T>): Promise<T> {
    try {
      return await send();
    } catch (error) {
      if (mayHaveWritten(error)) this.uncertain.add(ids);
      throw error;
    }
  }

  /** The error, which now says which documents were written. */
  explain(call: Call, error: unknown): unknown {
    const { written, uncertain, conflicts } = this;
    // The server's error has aborted the caller's transaction.
    const isUndone = this.isUndone || (call.inTransaction && isServerError(error));
    if (isUndone || this.isEmpty) return error;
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
