// A write that needs no check: one statement, whose filter holds the roles' condition.

import type { DirectStatement } from "../../core/protocol";
import { hasCode } from "../server/codes";
import { requireNoCollation } from "../server/collation";
import { describeCollection } from "../server/deployment";
import { planned, withRequest, type Write } from "./request";
import { sendStatement, type WriteResult } from "./statements";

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
