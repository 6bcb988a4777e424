// Writes checked documents all or not at all, in a transaction of ours.
//
// A transaction conflicts with any write that reaches one of its documents first, so a large one starves under steady
// writers. The documents are then divided among several transactions, which lock theirs one after another, and so
// make the other writers wait. None commits until all have been written and judged.

import { Refusals } from "../hooks/validators";
import type { Transactions } from "../transaction/own";
import { bisect, failedAttempt, isConflict, retry } from "../transaction/retry";
import { withoutRole } from "./ids";
import { movedTo, narrowed, planned, type Write } from "./request";
import { checkEach, readAndCheck, type Selection } from "./selection";
import { sendAndConfirm } from "./send";
import { sum, type WriteResult } from "./statements";
import { commitAll, openPart, type Part } from "./transact";

const PARTS_PER_SPLIT = 4;
/** After this many attempts at one document there may be a deadlock, which aborting all of the parts ends. */
const MOST_ATTEMPTS_AT_ONE = 12;

type WrittenPart = Part<WriteResult>;

export async function commitAtomically(write: Write, selection: Selection, mayDivide: boolean): Promise<WriteResult> {
  const { call, progress } = write;
  const results = await commitAll(call, progress, async (transactions) => {
    const parts = mayDivide
      ? await writeDivided({ ...write, call: transactions.outside() }, selection, transactions)
      : [await writePart(write, selection, transactions)];
    const written = parts.flatMap(({ ids }) => ids);
    // They were checked again, part by part. A revocation in between must hold for all parts or for none.
    const isShort = written.length < selection.ids.count;
    if (isShort && (await withoutRole(transactions.outside(), selection.ids.exact(call), written)).length > 0)
      throw failedAttempt("changed");
    return parts;
  });
  return sum(results);
}

function writePart(write: Write, { ids, batches }: Selection, transactions: Transactions): Promise<WrittenPart> {
  return openPart(write.call, transactions, async (call, progress) => {
    const inner = movedTo(write, call, progress);
    if (batches) return sendAndConfirm(inner, batches);
    // Inside the transaction the statements need few preconditions, and each batch can be let go once it is sent.
    const again = await planned(narrowed(inner, ids.exact(call), true));
    const refusals = new Refusals();
    const results: WriteResult[] = [];
    for await (const batch of checkEach(again, refusals)) {
      refusals.throwAny();
      if (batch.statements.length > 0) results.push(await sendAndConfirm(again, [batch]));
    }
    return sum(results);
  });
}

async function writeDivided(write: Write, selection: Selection, transactions: Transactions): Promise<WrittenPart[]> {
  const parts: WrittenPart[] = [];
  async function attempt(ids: unknown[]): Promise<boolean> {
    const checkAndWrite = async (): Promise<WrittenPart> =>
      writePart(write, await readAndCheck(await planned(narrowed(write, ids))), transactions);
    try {
      parts.push(await retry(write.call, checkAndWrite, ids.length === 1 ? MOST_ATTEMPTS_AT_ONE : 1));
      return true;
    } catch (error) {
      if (ids.length === 1 || !isConflict(error) || !transactions.canGoOn) throw error;
      return false;
    }
  }
  await bisect(selection.ids.exact(write.call), attempt, PARTS_PER_SPLIT);
  return parts;
}
