// Writes the checked documents of an `updateMany` all or not at all.
//
// A transaction loses to any write that reaches one of its documents before it does, so a large one never gets through
// steady writers. The documents are then shared among several, which win theirs one after another, and make the other
// writers wait. None commits until all have been written and judged.

import { RolepipeError } from "../errors";
import { checkAgain } from "./batches";
import type { Checked } from "./check";
import { Progress } from "./progress";
import { isMiss, untilUnchanged } from "./retry";
import { type Counts, idsOf, sum } from "./statements";
import { inOwnTransaction, OwnTransaction } from "./transactions";
import { requireTrial, sendTried } from "./trial";
import { isRefusal } from "./validators";
import type { Write } from "./write";

const SHARES_PER_SPLIT = 4;
/** After this many at one document, its holder may be waiting for one of ours. Letting go of all ends that. */
const MOST_ATTEMPTS_AT_ONE = 12;

/** An open transaction, and what it has written. */
interface Share {
  transaction: OwnTransaction;
  ids: unknown[];
  counts: Counts;
}

const idsIn = (batches: Checked[]): unknown[] => batches.flatMap(({ statements }) => idsOf(statements));

/** Throws a miss if nothing was written, and another attempt could succeed. */
export async function commitTogether(write: Write, batches: Checked[], mayDivide = false): Promise<Counts> {
  const shares: Share[] = [];
  try {
    await (mayDivide ? stageDivided(write, idsIn(batches), shares) : stage(write, batches, shares));
    for (const [index, { transaction, ids }] of shares.entries()) {
      await write.progress
        .committing(ids, () => transaction.commit())
        .catch((error: unknown) => {
          if (index === 0 || !isMiss(error)) throw error;
          throw new RolepipeError(
            "WRITE_CONFLICT",
            "the server gave up a transaction after another had been committed",
          );
        });
    }
    return sum(shares.map(({ counts }) => counts));
  } finally {
    await Promise.all(shares.map(({ transaction }) => transaction.end()));
  }
}

async function stage(write: Write, checked: Checked[], shares: Share[]): Promise<void> {
  const transaction = new OwnTransaction(write.call);
  try {
    await transaction.run(async () => {
      const inner = write.within(transaction.call, new Progress());
      const canPin = checked.every(({ statements }) => !statements.some(({ needsTransaction }) => needsTransaction));
      const batches = canPin ? checked : await checkAgain(inner.narrowedTo(idsIn(checked)));
      shares.push({ transaction, ids: idsIn(batches), counts: await sendBatches(inner, batches) });
    });
  } catch (error) {
    await transaction.end();
    throw error;
  }
}

/** Every document is written before any is judged, since another writer can win it until then. */
async function sendBatches(inner: Write, batches: Checked[]): Promise<Counts> {
  const counts: Counts[] = [];
  for (const checked of batches)
    counts.push(await sendTried(inner, checked, () => inner.sender.sendAll(checked.statements)));
  for (const { trial } of batches) await trial?.judge(inner.call);
  return sum(counts);
}

async function stageDivided(write: Write, ids: unknown[], shares: Share[]): Promise<void> {
  const size = Math.ceil(ids.length / SHARES_PER_SPLIT);
  for (let start = 0; start < ids.length; start += size) {
    const some = ids.slice(start, start + size);
    const attempt = async (): Promise<void> => stage(write, await checkAgain(write.narrowedTo(some)), shares);
    if (some.length === 1) await untilUnchanged(attempt, MOST_ATTEMPTS_AT_ONE);
    else {
      await attempt().catch((error: unknown) =>
        isMiss(error) && !write.call.allowsNoTransaction ? stageDivided(write, some, shares) : Promise.reject(error),
      );
    }
  }
}

/** For a write that is too large for one transaction: tries a batch and takes it back, to learn of refusals in time. */
export async function rehearse(write: Write, checked: Checked): Promise<void> {
  if (!checked.trial) return;
  await requireTrial(write.call, checked.trial.doubt);
  if (write.call.inTransaction || checked.statements.some(({ needsTransaction }) => needsTransaction)) return;
  // Whatever else goes wrong is met again when the batch is written.
  await inOwnTransaction(write.call, (call) => sendBatches(write.within(call, new Progress()), [checked])).catch(
    (error: unknown) => (isRefusal(error) ? Promise.reject(error) : undefined),
  );
}
