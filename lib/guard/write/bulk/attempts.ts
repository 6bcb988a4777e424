// Runs the operations of a `bulkWrite` in a transaction of ours, or in several if the server cannot hold them in one.

import type { Call } from "../../call";
import { canTransact } from "../../server/deployment";
import { dryRun, Transactions } from "../../transaction/own";
import { bisect, isOversized, retry } from "../../transaction/retry";
import { Progress } from "../progress";
import { cannotVerify, thenVerify, tooLargeToVerify } from "../verify";
import { areIndependent } from "./independence";
import { isOrdered, type Task } from "./operations";
import { Queue, unlessStopped } from "./queue";
import { Run } from "./run";
import type { Tally } from "./tally";

const INSERTS_PER_DRY_RUN = 32;
/** Each failure costs another attempt at all of its transaction. After this many, a long write goes on in short parts. */
const MOST_FAILED_ATTEMPTS = 4;
const [SHORT_PART, LONG_WRITE] = [32, 200];

export class Attempts {
  /** `tally` is what stands, or may stand. Without `commits`, each transaction is rolled back. */
  constructor(
    private readonly call: Call,
    public tally: Tally,
    private readonly progress: Progress,
    private readonly commits = true,
  ) {}

  async write(tasks: Task[]): Promise<void> {
    const { verify } = this.call.guard.rules;
    const mayBeSplit = !verify && tasks.length >= LONG_WRITE && areIndependent(this.call, tasks);
    const ending = await this.#inOneTransaction(tasks, mayBeSplit ? MOST_FAILED_ATTEMPTS : Infinity);
    if (ending === "done") return;
    if (verify) throw tooLargeToVerify();
    if (tasks.length === 1) return this.#withoutTransaction(tasks);
    // First a dry run finds parts that fit, so that a refusal still comes before any write.
    const dry = new Attempts(this.call, this.tally.copy(new Map()), new Progress(), false);
    const [parts, count] = [[] as Task[][], ending === "stopped" ? Math.ceil(tasks.length / SHORT_PART) : 2];
    await bisect(tasks, async (part) => (await dry.#writePart(part)) && parts.push(part) > 0, count);
    for (const part of parts) if (!(await this.#writePart(part))) await bisect(part, (some) => this.#writePart(some));
  }

  /** False if it must be split. */
  async #writePart(tasks: Task[]): Promise<boolean> {
    if ((await this.#inOneTransaction(tasks)) === "done") return true;
    if (tasks.length === 1) await this.#withoutTransaction(tasks);
    return tasks.length === 1;
  }

  async #withoutTransaction(tasks: Task[]): Promise<void> {
    if (this.call.guard.rules.verify) throw cannotVerify();
    if (this.commits) await new Run(this.call, this.tally, this.progress).all(tasks);
  }

  /**
   * An operation that the server fails takes the transaction with it, so the next one is made without that operation: and if
   * the write is ordered, without the later ones too.
   */
  async #inOneTransaction(all: Task[], attempts = Infinity): Promise<"done" | "stopped" | "oversized"> {
    const { call } = this;
    const { failures } = this.tally;
    const end = isOrdered(call) ? Math.min(...Array.from(failures.keys(), ({ index }) => index)) : Infinity;
    const tasks = all.filter((task) => task.index < end && !failures.has(task));
    const ending = await retry(call, async () =>
      (await canTransact(call)) ? this.#attempt(tasks) : "impossible",
    ).catch((error: unknown) => (isOversized(error) ? "oversized" : Promise.reject(error)));
    if (ending === "impossible") return this.#withoutTransaction(tasks).then(() => "done");
    return ending === "stopped" && attempts > 1 ? this.#inOneTransaction(all, attempts - 1) : ending;
  }

  async #attempt(tasks: Task[]): Promise<"done" | "stopped"> {
    const { call, progress } = this;
    const [tally, uncommitted] = [this.tally.copy(), new Progress()];
    const isDone = await Transactions.during(call, async (transactions) => {
      const { result: isWhole, commit } = await transactions.open((inner) =>
        thenVerify(inner, () => new Run(inner, tally, uncommitted).all(tasks)),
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
