// Runs the operations of a `bulkWrite` in a transaction of ours, or in several if the server cannot hold them in one.

import type { Call } from "../../call";
import { canTransact } from "../../server/deployment";
import { dryRun, Transactions } from "../../transaction/own";
import { bisect, isOversized, retry } from "../../transaction/retry";
import { Progress } from "../progress";
import { isOrdered, type Task } from "./operations";
import { Queue, unlessStopped } from "./queue";
import { Run } from "./run";
import type { Tally } from "./tally";

const INSERTS_PER_DRY_RUN = 32;

export class Attempts {
  /** `tally` is what stands, or may stand. Without `commits`, each transaction is rolled back. */
  constructor(
    private readonly call: Call,
    public tally: Tally,
    private readonly progress: Progress,
    private readonly commits = true,
  ) {}

  async write(tasks: Task[]): Promise<void> {
    if (await this.#inOneTransaction(tasks)) return;
    if (tasks.length === 1) return this.#withoutTransaction(tasks);
    // First a dry run finds parts that fit, so that a refusal still comes before any write.
    const dry = new Attempts(this.call, this.tally.copy(new Map()), new Progress(), false);
    const parts: Task[][] = [];
    await bisect(tasks, async (part) => (await dry.#writePart(part)) && parts.push(part) > 0);
    for (const part of parts) if (!(await this.#writePart(part))) await bisect(part, (some) => this.#writePart(some));
  }

  /** False if it must be split. */
  async #writePart(tasks: Task[]): Promise<boolean> {
    if (await this.#inOneTransaction(tasks)) return true;
    if (tasks.length === 1) await this.#withoutTransaction(tasks);
    return tasks.length === 1;
  }

  async #withoutTransaction(tasks: Task[]): Promise<void> {
    if (this.commits) await new Run(this.call, this.tally, this.progress).all(tasks);
  }

  /**
   * False if they are too much for one. An operation that the server fails takes the transaction with it, so the next one
   * is made without that operation: and if the write is ordered, without the later ones too.
   */
  async #inOneTransaction(all: Task[]): Promise<boolean> {
    const { call } = this;
    const { failures } = this.tally;
    const end = isOrdered(call) ? Math.min(...Array.from(failures.keys(), ({ index }) => index)) : Infinity;
    const tasks = all.filter((task) => task.index < end && !failures.has(task));
    const ending = await retry(call, async () =>
      (await canTransact(call)) ? this.#attempt(tasks) : "impossible",
    ).catch((error: unknown) => (isOversized(error) ? "oversized" : Promise.reject(error)));
    if (ending === "impossible") await this.#withoutTransaction(tasks);
    return ending === "stopped" ? this.#inOneTransaction(all) : ending !== "oversized";
  }

  async #attempt(tasks: Task[]): Promise<"done" | "stopped"> {
    const { call, progress } = this;
    const [tally, uncommitted] = [this.tally.copy(), new Progress()];
    const isDone = await Transactions.during(call, async (transactions) => {
      const { result: isWhole, commit } = await transactions.open((inner) =>
        new Run(inner, tally, uncommitted).all(tasks),
      );
      if (!isWhole || !this.commits) return isWhole;
      const { count } = progress.uncertain;
      const ids = uncommitted.written.exact(call).concat(uncommitted.uncertain.exact(call));
      await progress.committing(ids, commit).catch((error: unknown) => {
        if (progress.uncertain.count > count) this.tally = tally;
        throw error;
      });
      this.tally = tally;
      return true;
    });
    if (isDone) return "done";
    if (!isOrdered(call) && !call.guard.rules.readsItself) await this.#findFailingInserts(tasks);
    return "stopped";
  }

  /**
   * Without this, each duplicate among the inserts would cost another attempt at the whole write. Unordered, they come first
   * and have all been checked, and one that fails without those before it fails with them too.
   */
  async #findFailingInserts(tasks: Task[]): Promise<void> {
    const { failures } = this.tally;
    const inserts = tasks.filter((task) => "fresh" in task);
    let start = inserts.findIndex((task) => failures.has(task)) + 1;
    while (start > 0 && start < inserts.length) {
      const some = inserts.slice(start, start + INSERTS_PER_DRY_RUN);
      await dryRun(this.call, async (inner) => {
        const queue = new Queue(inner, this.tally.copy(), new Progress());
        for (const insert of some) queue.addInsert(insert);
        await queue.send().catch(unlessStopped);
      });
      start += some.findIndex((task) => failures.has(task)) + 1 || some.length;
    }
  }
}
