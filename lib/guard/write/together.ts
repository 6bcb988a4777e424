// Writes the checked documents of an `updateMany` all or not at all.
//
// A transaction loses to any write that reaches one of its documents before it does, so a large one never gets through
// steady writers. The documents are then shared among several, which win theirs one after another, and make the other
// writers wait. None commits until all have been written and judged.

import { RolepipeError } from "../../errors";
import { checkAll, checkEach, type Held, withoutRole } from "./batches";
import type { Call } from "../call";
import type { Checked } from "./check";
import { Progress } from "./progress";
import { type Counts, idsOf, sum } from "./statements";
import { inOwnTransaction, Transactions } from "../transaction/own";
import { changedSinceCheck, isMiss, isOversized, untilUnchanged } from "../transaction/retry";
import { sendTried } from "./trial";
import { isRefusal, Refusals } from "../hooks/validators";
import type { Write } from "./write";

const SHARES_PER_SPLIT = 4;
/** After this many at one document, its holder may be waiting for one of ours. Letting go of all ends that. */
const MOST_ATTEMPTS_AT_ONE = 12;

type Chosen = Pick<Held, "ids" | "batches">;

/** An open transaction, and what it has written. */
interface Share {
  inner: Call;
  ids: unknown[];
  counts: Counts;
}

/** Throws a miss if nothing was written, and another attempt could succeed. */
export function commitTogether(write: Write, chosen: Chosen, mayDivide = false): Promise<Counts> {
  return Transactions.during(write.call, async (transactions) => {
    const shares = mayDivide
      ? await stageDivided(write.by(transactions.outside()), chosen.ids, transactions)
      : [await stage(write, chosen, transactions)];
    const written = shares.flatMap(({ ids }) => ids);
    // They were checked again, part by part. A revocation in between must hold for all parts or for none.
    const isShort = written.length < chosen.ids.length;
    if (isShort && (await withoutRole(transactions.outside(), chosen.ids, written)).length > 0)
      throw changedSinceCheck();
    for (const [index, { inner, ids }] of shares.entries()) {
      await write.progress
        .committing(ids, () => transactions.commit(inner))
        .catch((error: unknown) => {
          if (index === 0 || !(isMiss(error) || isOversized(error))) throw error;
          const message = "the server gave up a transaction after another had been committed";
          throw Object.assign(new RolepipeError("WRITE_CONFLICT", message), { cause: (error as Error).cause });
        });
    }
    return sum(shares.map(({ counts }) => counts));
  });
}

async function stage(write: Write, { ids, batches }: Chosen, transactions: Transactions): Promise<Share> {
  const inner = write.within(transactions.begin(), new Progress());
  try {
    const sent = await transactions.run(async () =>
      batches ? { ids, counts: await sendBatches(inner, batches) } : checkAndSend(inner.narrowedTo(ids).streamed()),
    );
    return { inner: inner.call, ...sent };
  } catch (error) {
    if (isMiss(error)) await transactions.abort(inner.call);
    throw error;
  }
}

/** Inside the transaction the statements need few pins, and each batch can be let go once it is sent. */
async function checkAndSend(inner: Write): Promise<Pick<Share, "ids" | "counts">> {
  const [refusals, ids, counts] = [new Refusals(), [] as unknown[], [] as Counts[]];
  for await (const checked of checkEach(inner, () => refusals)) {
    refusals.throwAny();
    counts.push(await sendBatches(inner, [checked]));
    ids.push(...idsOf(checked.statements));
  }
  return { ids, counts: sum(counts) };
}

/** Every document is written before any is judged, since another writer can win it until then. */
async function sendBatches(inner: Write, batches: Checked[]): Promise<Counts> {
  // The fewer commands, the sooner the locks are let go. But only its own batch can judge a trial's duplicate key.
  const parts = batches.some(({ trial }) => trial)
    ? batches
    : [{ statements: batches.flatMap((one) => one.statements) }];
  const counts: Counts[] = [];
  for (const part of parts) counts.push(await sendTried(inner, part, () => inner.sender.sendAll(part.statements)));
  for (const { trial } of batches) await trial?.judge(inner.call);
  return sum(counts);
}

async function stageDivided(write: Write, ids: unknown[], transactions: Transactions): Promise<Share[]> {
  const size = Math.ceil(ids.length / SHARES_PER_SPLIT);
  const shares: Share[] = [];
  for (let start = 0; start < ids.length; start += size) {
    const some = ids.slice(start, start + size);
    const attempt = async (): Promise<Share[]> => [
      await stage(write, await checkAll(write.narrowedTo(some)), transactions),
    ];
    const divide = (error: unknown): Promise<Share[]> =>
      isMiss(error) && transactions.canGoOn ? stageDivided(write, some, transactions) : Promise.reject(error);
    shares.push(
      ...(await (some.length === 1
        ? untilUnchanged(write.call, attempt, MOST_ATTEMPTS_AT_ONE)
        : attempt().catch(divide))),
    );
  }
  return shares;
}

/** For a write that is too large for one transaction: tries each batch and takes it back, to learn of refusals in time. */
export async function rehearse(write: Write): Promise<void> {
  for await (const checked of checkEach(write, () => new Refusals())) {
    if (!checked.trial || checked.statements.some(({ needsTransaction }) => needsTransaction)) continue;
    // Whatever else goes wrong is met again when the batch is written.
    await inOwnTransaction(write.call, (call) => sendBatches(write.within(call, new Progress()), [checked])).catch(
      (error: unknown) => (isRefusal(error) ? Promise.reject(error) : undefined),
    );
  }
}
