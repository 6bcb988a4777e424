// Writes checked batches, and finds out what became of each document. The server's counts alone do not say which
// one a statement missed, or which were written before an error.

import { RolepipeError } from "../../errors";
import { stillStored } from "./batches";
import type { Checked } from "./check";
import { leavesDoubt } from "./progress";
import { isMiss } from "../transaction/retry";
import { type Counts, idsOf, type Statement } from "./statements";
import { commitTogether } from "./together";
import { canTransact } from "../transaction/own";
import { allOrNothing, requireTrial, sendAndJudge } from "./trial";
import { isRefusal } from "../hooks/validators";
import type { Write } from "./write";
import { sendOne, writeOne } from "./write-one";

export class BatchWriter {
  readonly #write: Write;
  readonly #total: Counts = { matched: 0, modified: 0 };
  #firstRefusal: unknown;

  constructor(write: Write) {
    this.#write = write;
  }

  async write(checked: Checked): Promise<void> {
    const { call, change } = this.#write;
    const { statements, trial } = checked;
    const ids = idsOf(statements);
    if (ids.length === 0) return;
    if (trial) await requireTrial(call, trial.doubt);
    const isSendable = !statements.some(({ needsTransaction }) => needsTransaction);
    if (change.kind !== "delete" && this.#write.request.inTransaction) return this.#updateInTransaction(checked, ids);
    if (ids.length === 1) return isSendable && !trial ? this.#writeAlone(statements[0]!) : this.#checkAgain(ids[0]);
    if (isSendable && change.kind === "delete") return this.#delete(statements, ids);
    if (isSendable && (await canTransact(call)) && (await this.#updateAllOrNone(checked))) return;
    if (trial) for (const id of ids) await this.#checkAgain(id);
    else for (const half of halves(statements, ids.length >> 1)) await this.write({ ...checked, statements: half });
  }

  finish(): Counts {
    const { conflicts, written } = this.#write.progress;
    if (conflicts.count === 0) return this.#total;
    if (written.count === 0 && this.#firstRefusal) throw this.#firstRefusal;
    const message =
      `${conflicts.count} document(s) changed between the check and the write, and were not written; ${written.count} were. ` +
      "See conflictIds and writtenIds. Use a transaction to write all or none";
    throw new RolepipeError("WRITE_CONFLICT", message);
  }

  #add({ matched, modified }: Counts): void {
    this.#total.matched += matched;
    this.#total.modified += modified;
  }

  async #writeAlone(statement: Statement): Promise<void> {
    const counts = await sendOne(this.#write, statement);
    if (counts.matched) this.#add(counts);
    else await this.#checkAgain(statement.ids[0]);
  }

  async #checkAgain(id: unknown): Promise<void> {
    const { call, progress } = this.#write;
    try {
      const counts = await writeOne(this.#write.narrowedTo([id]));
      this.#add(counts);
      // It may have lost its role only through what this write has done to its target.
      const isInDoubt = counts.matched === 0 && call.guard.rules.readsItself && progress.written.count > 0;
      if (isInDoubt) progress.conflicts.add(await stillStored(call, [id]));
    } catch (error) {
      // Others may be written already, and a refusal promises that nothing was.
      if (!isRefusal(error) && !isMiss(error)) throw error;
      this.#firstRefusal ??= error;
      progress.conflicts.add([id]);
    }
  }

  /** False if nothing was written. Smaller batches will then show which document is at fault. */
  async #updateAllOrNone(checked: Checked): Promise<boolean> {
    try {
      this.#add(await commitTogether(this.#write, { ids: idsOf(checked.statements), batches: [checked] }));
      return true;
    } catch (error) {
      // An interruption would only be repeated.
      if (leavesDoubt(error)) throw error;
      return false;
    }
  }

  /** No other client can make a statement miss here. The caller's own writes in the transaction can. */
  async #updateInTransaction(checked: Checked, ids: unknown[]): Promise<void> {
    const write = this.#write;
    const { sender, progress } = write;
    const send = async (): Promise<Counts> => {
      const counts = await progress.sending(ids, () => sender.sendAll(checked.statements));
      if (counts.matched === ids.length) return counts;
      progress.uncertain.add(ids);
      throw new RolepipeError(
        "WRITE_CONFLICT",
        "the transaction changed a document between the check and the write; abort it",
      );
    };
    this.#add(checked.trial ? (await allOrNothing(write, () => sendAndJudge(write, checked, send)))[0] : await send());
    progress.written.add(ids);
  }

  /** A delete that missed shows: its document is still there. */
  async #delete(statements: Statement[], ids: unknown[]): Promise<void> {
    const { call, sender, progress } = this.#write;
    let remaining: unknown[];
    try {
      const counts = await sender.sendAll(statements);
      this.#add(counts);
      remaining = counts.matched < ids.length ? await stillStored(call, ids) : [];
    } catch (error) {
      progress.uncertain.add(ids);
      throw error;
    }
    progress.written.add(remaining.length === 0 ? ids : ids.filter((id) => !remaining.includes(id)));
    for (const id of remaining) await this.#checkAgain(id);
  }
}

/** The statements for the first `count` documents, and those for the rest. */
function halves(statements: Statement[], count: number): Statement[][] {
  let start = 0;
  const cuts = statements.map(({ ids }) => Math.max(0, count - ((start += ids.length) - ids.length)));
  const part = (slice: (ids: unknown[], cut: number) => unknown[]): Statement[] =>
    statements.map((one, index) => ({ ...one, ids: slice(one.ids, cuts[index]!) })).filter(({ ids }) => ids.length > 0);
  return [part((ids, cut) => ids.slice(0, cut)), part((ids, cut) => ids.slice(cut))];
}
