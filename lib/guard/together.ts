// Writes the checked documents of an `updateMany` all or not at all.
//
// A transaction loses to any write that reaches one of its documents before it does, so a large one never gets through
// steady writers. The documents are then shared among several, which win theirs one after another, and make the other
// writers wait. None commits until all have been written and judged.

import { RolepipeError } from "../errors";
import { checkAgain, checkEach, type Held } from "./batches";
import type { Checked } from "./check";
import { Progress } from "./progress";
import { isMiss, untilUnchanged } from "./retry";
import { type Counts, idsOf, sum } from "./statements";
import { inOwnTransaction, OwnTransaction } from "./transactions";
import { sendTried } from "./trial";
import { isRefusal, Refusals } from "./validators";
import type { Write } from "./write";

const SHARES_PER_SPLIT = 4;
/** After this many at one document, its holder may be waiting for one of ours. Letting go of all ends that. */
const MOST_ATTEMPTS_AT_ONE = 12;

type Chosen = Pick<Held, "ids" | "batches">;

/** An open transaction, and what it has written. */
interface Share {
  transaction: OwnTransaction;
  ids: unknown[];
  counts: Counts;
}

/** Throws a miss if nothing was written, and another attempt could succeed. */
export async function commitTogether(write: Write, held: Chosen, mayDivide = false): Promise<Counts> {
  const shares: Share[] = [];
  try {
    await (mayDivide ? stageDivided(write, held.ids, shares) : stage(write, held, shares));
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

async function stage(write: Write, { ids, batches }: Chosen, shares: Share[]): Promise<void> {
  const transaction = new OwnTransaction(write.call);
  try {
    const inner = write.within(transaction.call, new Progress());
    const sent = await transaction.run(async () =>
      batches ? { ids, counts: await sendBatches(inner, batches) } : checkAndSend(inner.narrowedTo(ids).streamed()),
    );
    shares.push({ transaction, ...sent });
  } catch (error) {
    await transaction.end();
    throw error;
  }
}

/** Inside the transaction the statements need no pins, and each batch can be let go once it is sent. */
async function checkAndSend(inner: Write): Promise<Pick<Share, "ids" | "counts">> {
  const [refusals, ids, counts] = [new Refusals(), [] as unknown[], [] as Counts[]];
  for await (const checked of checkEach(inner, () => refusals, 0)) {
    refusals.throwAny();
    counts.push(await sendBatches(inner, [checked]));
    ids.push(...idsOf(checked.statements));
  }
  return { ids, counts: sum(counts) };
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

/** For a write that is too large for one transaction: tries each batch and takes it back, to learn of refusals in time. */
export async function rehearse(write: Write): Promise<void> {
  for await (const checked of checkEach(write, () => new Refusals(), 0)) {
    if (!checked.trial || checked.statements.some(({ needsTransaction }) => needsTransaction)) continue;
    // Whatever else goes wrong is met again when the batch is written.
    await inOwnTransaction(write.call, (call) => sendBatches(write.within(call, new Progress()), [checked])).catch(
      (error: unknown) => (isRefusal(error) ? Promise.reject(error) : undefined),
    );
  }
}
