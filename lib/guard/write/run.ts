// The course of an update, a replacement or a delete.

import type { Call } from "../call";
import type { Change } from "../guard";
import { underCollation } from "../server/collation";
import { canTransact } from "../server/deployment";
import { hasNewShardKey } from "../server/sharding";
import { HeldTransaction } from "../transaction/callers";
import { isOversized, retry } from "../transaction/retry";
import { writeInBatches } from "./batches";
import { duplicateKeyOf } from "./duplicates";
import { isRecheck, movedTo, planned, readArguments, type UnplannedWrite, withRequest, type Write } from "./request";
import { requireParsable } from "./returned";
import { routeFor, takeRoute } from "./route";
import { readAndCheck, Selection } from "./selection";
import { sendDirect } from "./send";
import { matchingNothing, NO_MATCH, sendStatement, type WriteResult } from "./statements";
import { verified } from "./transact";
import { Turn } from "./turns";
import { upsert } from "./upsert";

/** After this many conflicts, an `updateMany` may share its documents among several transactions. */
const MOST_UNDIVIDED_ATTEMPTS = 3;

export function modify(call: Call, change: Change): Promise<WriteResult> {
  const write = readArguments(call, change);
  const attempt = (isCollated: boolean): Promise<WriteResult> =>
    verified(call, write.progress, (inner, progress) =>
      runWrite(withRequest(inner === call ? write : movedTo(write, inner, progress), { isCollated })),
    ).catch(async (error: unknown) => {
      const mayBeginAgain = (await hasNewShardKey(call, error)) && !call.inTransaction && write.progress.isEmpty;
      return mayBeginAgain ? attempt(isCollated) : Promise.reject(write.progress.explain(call, error));
    });
  // A delete never needs a trial.
  const session = change.kind === "delete" ? undefined : call.callerSession;
  return HeldTransaction.watching(session, () => underCollation(call, "check", attempt));
}

export async function runWrite(unplanned: UnplannedWrite): Promise<WriteResult> {
  // 1. Plan. Where one statement can say all that the roles ask, nothing is read.
  const write = await planned(unplanned);
  const { matching, countsMatchedAsModified } = write.plan;
  let result = "direct" in matching ? await sendDirect(write, matching.direct) : NO_MATCH;

  if (result.matched === 0 && "select" in matching) {
    const turn = new Turn(write);
    const attempt = async (count: number): Promise<WriteResult | Selection> => {
      await turn.wait();
      // 2. Read the documents, and 3. judge them: by the core, the schema and the validators. A refusal throws here.
      const current = count > turn.patience ? await withFewestPreconditions(write) : write;
      const selection = await readAndCheck(current);
      if (selection.ids.count === 0) return NO_MATCH;
      turn.claim(selection.ids);
      // 4. Send the statements, and 5. confirm that each has landed, and that a trial's result is allowed.
      const route = await routeFor(current, selection);
      if (route === "batches") return selection;
      return takeRoute(current, route, selection, count > MOST_UNDIVIDED_ATTEMPTS).catch((error: unknown) =>
        isOversized(error) && selection.ids.count > 1 ? selection : Promise.reject(error),
      );
    };
    // After a conflict nothing has been written, and it begins again at step 2.
    const done = refusesNothing(write) ? undefined : await retry(write.call, attempt).finally(() => turn.end());
    // Batches are never begun again, since some of them can stand.
    result = !done || done instanceof Selection ? await writeInBatches(write, done, runWrite) : done;
  }

  if (result.matched === 0) return isRecheck(write) ? result : afterNoMatch(write);
  return countsMatchedAsModified ? { ...result, modified: result.matched } : result;
}

/** Without a validator, a `deleteMany` passes over what it may not remove. So it can write while it reads. */
function refusesNothing(write: Write): boolean {
  const { kind, many = false } = write.change;
  return kind === "delete" && many && !write.call.guard.rules.judgesDeletes && !isRecheck(write);
}

async function withFewestPreconditions(write: Write): Promise<Write> {
  return (await canTransact(write.call)) ? withRequest(write, { isolation: "fewestPreconditions" }) : write;
}

async function afterNoMatch(write: Write): Promise<WriteResult> {
  const { call, plan } = write;
  // The driver fails on a malformed projection or update, also where nothing matches.
  await requireParsable(call, plan.projection);
  if (plan.mayBeMalformed && !("direct" in plan.matching)) {
    const { filter, many } = matchingNothing(write);
    await sendStatement(write, filter, many);
  }
  if (!write.toInsert) return NO_MATCH;
  return upsert(write).catch(async (error: unknown) => {
    if (!duplicateKeyOf(error) || write.request.isolation !== "preconditions") throw error;
    // Try again as an update, since another upsert may have inserted the document. A hidden one still matches nothing.
    const second = await runWrite({ ...write, toInsert: undefined });
    return second.matched > 0 ? second : Promise.reject(error);
  });
}
