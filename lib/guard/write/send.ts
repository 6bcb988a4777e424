// Sends a write's statements, and confirms what checked ones did: that each has landed, and that a trial's result is allowed.

import type { DirectStatement } from "../../core/protocol";
import { RolepipeError } from "../../errors";
import { hasCode } from "../server/codes";
import { requireNoCollation } from "../server/collation";
import { describeCollection } from "../server/deployment";
import { isOnCluster } from "../server/sharding";
import { failedAttempt } from "../transaction/retry";
import type { CheckedBatch } from "./check";
import { duplicateKeyOf } from "./duplicates";
import { sharedIdError } from "./ids";
import { planned, withRequest, type Write } from "./request";
import { findAndModify, project, requireParsable } from "./returned";
import { idsOf, sendAll, sendStatement, sum, type WriteResult } from "./statements";

/** For a write that needs no check: one statement, whose filter holds the roles' condition. */
export async function sendDirect(write: Write, direct: DirectStatement): Promise<WriteResult> {
  const { call, change } = write;
  const { filter, hint, testsCollation, mayLoseMatches, listsKeys } = direct;
  const { byId } = write.plan;
  try {
    const result = await write.progress.sending(listsKeys && byId && !change.many ? [byId.id] : [], () =>
      sendStatement(write, filter, change.many ?? false, change.update, hint ? { hint } : {}),
    );
    if (result.matched === 0 && mayLoseMatches) await requireNoCollation(call);
    return result;
  } catch (error) {
    // A time series refuses the `$expr` that tests for a collation. The plan for a collation has no need of it.
    const mayBeTimeSeries = testsCollation && !call.inTransaction && hasCode(error, "InvalidOptions");
    if (!mayBeTimeSeries || (await describeCollection(call, true))?.type !== "timeseries") throw error;
    const exact = await planned(withRequest(write, { isCollated: true }));
    if (exact.plan.matching.kind !== "direct") throw error;
    return sendDirect(exact, exact.plan.matching.direct);
  }
}

/** More than one document takes a transaction. All are written before any trial is judged, so that all are locked. */
export async function sendAndConfirm(write: Write, batches: CheckedBatch[]): Promise<WriteResult> {
  if (write.plan.projection) return sendAndReturn(write, batches[0]!);
  // The fewer commands, the sooner the locks are released. But only its own batch can judge a trial's duplicate key.
  const hasTrial = batches.some(({ trial }) => trial);
  const parts = hasTrial ? batches : [{ statements: batches.flatMap(({ statements }) => statements) }];
  const results: WriteResult[] = [];
  for (const part of parts) results.push(await landed(write, part, () => sendAll(write, part.statements)));
  for (const { trial } of batches) await trial?.judge(write.call);
  return sum(results);
}

/** For a `findOneAnd*`. */
async function sendAndReturn(write: Write, batch: CheckedBatch): Promise<WriteResult> {
  const { call, plan } = write;
  const { statements, trial, firstVerdict } = batch;
  const projection = plan.projection!;
  // So that the projection cannot fail once the document is written.
  if (firstVerdict!.preview) await project(call, projection, firstVerdict!.preview);
  else if (trial) await requireParsable(call, projection);
  // Until a trial is judged, nobody knows what will be shown.
  const wanted = trial ? "all" : firstVerdict!.mask;
  const result = await landed(write, batch, () => findAndModify(write, statements[0]!, wanted));
  const { mask } = (await trial?.judge(call)) ?? firstVerdict!;
  return { ...result, value: mask && (await project(call, projection, result.value!, mask)) };
}

/** Throws unless `send` matches every document. */
async function landed(
  { call, progress }: Write,
  { statements, trial }: Pick<CheckedBatch, "statements" | "trial">,
  send: () => Promise<WriteResult>,
): Promise<WriteResult> {
  const ids = idsOf(statements);
  const result = await progress.sending(ids, send).catch(async (error: unknown) => {
    const duplicateKey = duplicateKeyOf(error);
    // The error has ended the transaction.
    if (duplicateKey) await trial?.judge(call.outside(), duplicateKey);
    throw error;
  });
  // Another shard's document with this `_id` has been written unchecked: in a transaction, few preconditions keep it out.
  if (result.matched > ids.length && call.inTransaction && isOnCluster(call)) {
    progress.uncertain.add(ids);
    throw sharedIdError();
  }
  if (result.matched >= ids.length) {
    progress.written.add(ids);
    return result;
  }
  if (ids.length === 1 || call.inOwnTransaction) throw failedAttempt("changed");
  // No other client can do this to the caller's transaction. The caller's own writes in it can.
  progress.uncertain.add(ids);
  throw new RolepipeError(
    "WRITE_CONFLICT",
    "the transaction changed a document between the check and the write; abort it",
  );
}
