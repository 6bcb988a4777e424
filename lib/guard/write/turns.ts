// Writes of this process that keep conflicting on one document queue for it. Each then needs one more statement, where
// random retries would need one for every other writer. The queue only saves work: the statements still carry their
// preconditions.

import { failedAttempt } from "../transaction/retry";
import { type Ids, keyOfId } from "./ids";
import type { Write } from "./request";

/** A validator may be slow, or may itself wait for a write that is in line behind it. */
const LONGEST_TURN_MS = 1000;

/** By document: the end of the last turn that has been asked for. */
const lines = new Map<string, Promise<void>>();

/** One write's turn at its document, if it has only one. */
export class Turn {
  /** The document of the last attempt. */
  #document: { id: unknown } | undefined;
  #end: (() => void) | undefined;

  constructor(private readonly write: Write) {
    // Where others are in line for the document that it names, a first attempt would only end in a conflict.
    if (lines.size > 0 && !write.call.inTransaction && !write.change.many)
      this.#document = write.plan.byId ?? undefined;
    if (this.#document && !lines.has(this.#line())) this.#document = undefined;
  }

  /** After this many attempts, the competing writer is in another process. */
  get patience(): number {
    return this.#document ? 2 : 1;
  }

  /** Notes what an attempt is about to write. It ends in a conflict if others are in line for that. */
  claim(ids: Ids): void {
    // In a transaction, another's write is the server's to report.
    const takesTurns = ids.count === 1 && !this.write.call.inTransaction;
    this.#document = takesTurns ? { id: ids.exact(this.write.call)[0] } : undefined;
    if (takesTurns && !this.#end && lines.size > 0 && lines.has(this.#line())) throw failedAttempt("changed");
  }

  /** Gets in line, if there is one or the last attempt has met a conflict. */
  async wait(): Promise<void> {
    if (!this.#document || this.#end) return;
    const line = this.#line();
    const earlier = lines.get(line) ?? Promise.resolve();
    const own = new Promise<void>((resolve) => (this.#end = resolve));
    const last: Promise<void> = earlier
      .then(() => own)
      .then(() => void (lines.get(line) === last && lines.delete(line)));
    lines.set(line, last);
    await this.write.call.waitFor(earlier);
    const lapse = setTimeout(() => this.end(), LONGEST_TURN_MS);
    void own.then(() => clearTimeout(lapse));
  }

  end(): void {
    this.#end?.();
  }

  #line(): string {
    return `${this.write.call.guard.collection.namespace}\0${keyOfId(this.#document!.id)}`;
  }
}
