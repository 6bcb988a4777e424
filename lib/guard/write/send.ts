// Takes checked documents along their route.

import { QueryError } from "../../errors";
import { canTransact } from "../server/deployment";
import { HeldTransaction } from "../transaction/callers";
import { commitAtomically } from "./atomic";
import type { Write } from "./request";
import { type Route, routeOf } from "./route";
import type { Selection } from "./selection";
import type { WriteResult } from "./statements";
import { requireTrial } from "./trial";
import { sendAndConfirm } from "./confirm";

/** The route that this deployment can take. It throws where there is none. */
export async function routeFor({ call, change, request }: Write, selection: Selection): Promise<Route> {
  const { ids, batches, withoutTrial } = selection;
  if (withoutTrial) await requireTrial(call, withoutTrial);
  const route = routeOf({
    count: ids.count,
    hasStatements: batches !== undefined,
    needsTrial: withoutTrial !== undefined,
    isDelete: change.kind === "delete",
    isolation: request.isolation,
  });
  if (route !== "ownTransaction" || (await canTransact(call))) return route;
  if (ids.count > 1) return "batches";
  const message =
    "the write and the values that its check relies on do not fit in one 16 MB command. That needs a replica set";
  throw new QueryError("TOO_LARGE", message);
}

/** All or nothing. It throws a conflict if nothing was written, and another attempt could succeed. */
export function send(
  write: Write,
  route: Exclude<Route, "batches">,
  selection: Selection,
  mayDivide = false,
): Promise<WriteResult> {
  switch (route) {
    case "statements":
      return sendAndConfirm(write, selection.batches!);
    case "callersTransaction":
      return HeldTransaction.holding(write.call, write.progress, (hold) => {
        hold();
        return sendAndConfirm(write, selection.batches!);
      });
    case "ownTransaction":
      return commitAtomically(write, selection, mayDivide && selection.ids.count > 1);
  }
}
