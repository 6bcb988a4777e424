// Writes to many documents where one transaction cannot, and finds out what became of each. The server's counts alone do
// not say which one a statement missed, or which were written before an error.

import { RolepipeError } from "../../errors";
import { isRefusal } from "../hooks/validators";
import { mayHaveWritten } from "../server/codes";
import { canTransact } from "../server/deployment";
import { dryRun } from "../transaction/own";
import { bisect, isConflict } from "../transaction/retry";
import type { CheckedBatch } from "./check";
import { keyOfId, stillStored, withoutRole } from "./ids";
import { movedTo, narrowed, planned, type UnplannedWrite, type Write } from "./request";
import { routeFor, takeRoute } from "./route";
import { checkEach, Selection, withoutRepeats } from "./selection";
import { sendAndConfirm } from "./send";
import { idsOf, NO_MATCH, onlyFor, sendAll, sum, type WriteResult } from "./statements";

type RunWrite = (write: UnplannedWrite) => Promise<WriteResult>;

/** Where no `selection` has the statements, the documents are read and checked as they are written. */
export async function writeInBatches(
  write: Write,
  selection: Selection | undefined,
  run: RunWrite,
): Promise<WriteResult> {
  const { call, progress } = write;
  const { written, conflicts } = progress;
  if (selection?.withoutTrial && (await canTransact(call))) await findRefusals(write);
  const writer = new BatchWriter(write, run);
  for await (const batch of selection?.batches ?? streamed(write)) {
    conflicts.add(batch.refusedIds);
    await writer.write(batch);
  }
  if (selection && !selection.batches && written.count + conflicts.count < selection.ids.count) {
    // The documents were read again, and the second read has passed over some.
    const settled = written.exact(call).concat(conflicts.exact(call));
    conflicts.add(await withoutRole(call, selection.ids.exact(call), settled));
  }
  return writer.finish();
}

async function* streamed(write: Write): AsyncGenerator<CheckedBatch> {
  let last: string | undefined;
  const isNew = (id: unknown): boolean => {
    if (write.change.kind === "delete") return true;
    // An update reads in `_id` order, so its cursor can only repeat a document next to itself.
    const previous = last;
    last = keyOfId(id);
    return last !== previous;
  };
  for await (const batch of checkEach(await planned(narrowed(write, undefined, true))))
    yield await withoutRepeats(write, batch, isNew);
}

/** Makes each batch's trial and rolls it back, so that a refusal still comes before any write. */
async function findRefusals(write: Write): Promise<void> {
  for await (const batch of checkEach(write)) {
    if (!batch.trial || batch.statements.some(({ needsTransaction }) => needsTransaction)) continue;
    // Whatever else goes wrong is met again when the batch is written.
    await dryRun(write.call, (call) => sendAndConfirm(movedTo(write, call), [batch])).catch((error: unknown) =>
      isRefusal(error) ? Promise.reject(error) : undefined,
    );
  }
}

class BatchWriter {
  #total = NO_MATCH;
  #firstFailure: unknown;

  constructor(
    private readonly whole: Write,
    private readonly run: RunWrite,
  ) {}

  async write(batch: CheckedBatch): Promise<void> {
    const { statements, trial } = batch;
    const ids = idsOf(statements);
    if (ids.length === 0) return;
    const isSendable = !statements.some(({ needsTransaction }) => needsTransaction);
    if (isSendable && ids.length > 1 && this.whole.change.kind === "delete") return this.#delete(batch, ids);
    const attempt = async (some: unknown[]): Promise<boolean> => {
      const isWhole = some.length === ids.length;
      const among = new Set(some);
      const part = { ...batch, statements: onlyFor(statements, (id) => among.has(id)) };
      // A trial judges its batch as a whole.
      if (isSendable && (isWhole || !trial) && (await this.#sendAllOrNone(part))) return true;
      if (some.length === 1) await this.#checkAgain(some[0]);
      return some.length === 1;
    };
    if (!(await attempt(ids))) await bisect(ids, attempt);
  }

  finish(): WriteResult {
    const { conflicts, written } = this.whole.progress;
    if (conflicts.count === 0) return this.#total;
    if (written.count === 0 && this.#firstFailure) throw this.#firstFailure;
    const message =
      `${conflicts.count} document(s) changed between the check and the write, and were not written; ${written.count} were. ` +
      "See conflictIds and writtenIds. Use a transaction to write all or none";
    throw new RolepipeError("WRITE_CONFLICT", message);
  }

  #add(result: WriteResult): void {
    this.#total = sum([this.#total, result]);
  }

  /** False if nothing was written. Smaller batches will then show which document is at fault. */
  async #sendAllOrNone(batch: CheckedBatch): Promise<boolean> {
    const selection = new Selection().add(batch);
    const route = await routeFor(this.whole, selection);
    if (route === "batches") return false;
    try {
      this.#add(await takeRoute(this.whole, route, selection));
      return true;
    } catch (error) {
      // An interruption would only be repeated.
      const isUndone = route === "ownTransaction" ? !mayHaveWritten(error) : isConflict(error);
      if (!isUndone || this.whole.call.inOwnTransaction) throw error;
      return false;
    }
  }

  async #checkAgain(id: unknown): Promise<void> {
    const { call, progress } = this.whole;
    try {
      const result = await this.run(narrowed(this.whole, [id]));
      this.#add(result);
      // It may have lost its role only through what this write has done to its target.
      const mayHaveLostRole = result.matched === 0 && call.guard.rules.readsItself && progress.written.count > 0;
      if (mayHaveLostRole) progress.conflicts.add(await stillStored(call, [id]));
    } catch (error) {
      // Others may be written already, and a refusal promises that nothing was.
      if (!isRefusal(error) && (!isConflict(error) || call.inOwnTransaction)) throw error;
      this.#firstFailure ??= error;
      progress.conflicts.add([id]);
    }
  }

  /** It needs no transaction: a document whose precondition failed is still there. */
  async #delete({ statements }: CheckedBatch, ids: unknown[]): Promise<void> {
    const { call, progress } = this.whole;
    let remaining: unknown[];
    try {
      const result = await sendAll(this.whole, statements);
      this.#add(result);
      remaining = result.matched < ids.length ? await stillStored(call, ids) : [];
    } catch (error) {
      progress.uncertain.add(ids);
      throw error;
    }
    progress.written.add(ids.filter((id) => !remaining.includes(id)));
    for (const id of remaining) await this.#checkAgain(id);
  }
}
