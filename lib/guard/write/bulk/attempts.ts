// Runs the operations of a `bulkWrite` in a transaction of ours, or in several if the server cannot hold them in one.

import type { Call } from "../../call";
import { Progress } from "../progress";
import { canTransact, inOwnTransaction } from "../../transaction/own";
import { isOversized, untilUnchanged } from "../../transaction/retry";
import { isOrdered } from "./operations";
import { Queue, Stopped } from "./queue";
import { Run } from "./run";
import type { Task } from "./stretches";
import type { Tally } from "./tally";

const INSERTS_PER_PROBE = 32;

export class Attempts {
  /** `tally` is what stands, or may stand. Without `commits`, each transaction is taken back. */
  constructor(
    private readonly call: Call,
    public tally: Tally,
    private readonly progress: Progress,
    private readonly commits = true,
  ) {}

  async write(tasks: Task[]): Promise<void> {
    if (await this.#together(tasks)) return;
    // So that a refusal still comes before any write.
    const rehearsal = new Attempts(this.call, this.tally.copy(new Map()), new Progress(), false);
    for (const part of await rehearsal.#inParts(tasks)) if (!(await this.#together(part))) await this.#inParts(part);
  }

  /** For more than one transaction can hold. Gives the parts that did fit. */
  async #inParts(tasks: Task[]): Promise<Task[][]> {
    if (tasks.length === 1) return this.#withoutTransaction(tasks).then(() => [tasks]);
    const parts: Task[][] = [];
    for (const half of [tasks.slice(0, tasks.length >> 1), tasks.slice(tasks.length >> 1)])
      parts.push(...((await this.#together(half)) ? [half] : await this.#inParts(half)));
    return parts;
  }

  async #withoutTransaction(tasks: Task[]): Promise<void> {
    if (this.commits) await new Run(this.call, this.tally, this.progress).all(tasks);
  }

  /**
   * False if they are too much for one transaction. An operation that the server fails takes the transaction with it, so the
   * next one is made without that operation: and if the write is ordered, without the later ones too.
   */
  async #together(all: Task[]): Promise<boolean> {
    const { call } = this;
    const { failures } = this.tally;
    for (;;) {
      const end = isOrdered(call) ? Math.min(...Array.from(failures.keys(), ({ index }) => index)) : Infinity;
      const tasks = all.filter((task) => task.index < end && !failures.has(task));
      const outcome = await untilUnchanged(call, async () =>
        (await canTransact(call)) ? this.#attempt(tasks) : "impossible",
      ).catch((error: unknown) => (isOversized(error) ? "oversized" : Promise.reject(error)));
      if (outcome === "impossible") await this.#withoutTransaction(tasks);
      if (outcome !== "stopped") return outcome !== "oversized";
    }
  }

  async #attempt(tasks: Task[]): Promise<"done" | "stopped"> {
    const { call, progress } = this;
    const [tally, uncommitted] = [this.tally.copy(), new Progress()];
    let isWhole = false;
    const finish = async (commit: () => Promise<void>): Promise<void> => {
      if (!isWhole || !this.commits) return;
      const { count } = progress.uncertain;
      const ids = [...uncommitted.written.read(call), ...uncommitted.uncertain.read(call)];
      await progress.committing(ids, commit).catch((error: unknown) => {
        if (progress.uncertain.count > count) this.tally = tally;
        throw error;
      });
      this.tally = tally;
    };
    await inOwnTransaction(
      call,
      async (inner) => (isWhole = await new Run(inner, tally, uncommitted).all(tasks)),
      finish,
    );
    if (isWhole) return "done";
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
      const some = inserts.slice(start, start + INSERTS_PER_PROBE);
      await inOwnTransaction(this.call, async (inner) => {
        const queue = new Queue(inner, this.tally.copy(), new Progress());
        for (const insert of some) queue.addInsert(insert);
        await queue.send().catch((error: unknown) => (error instanceof Stopped ? undefined : Promise.reject(error)));
      });
      start += some.findIndex((task) => failures.has(task)) + 1 || some.length;
    }
  }
}
