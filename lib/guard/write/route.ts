// Picks the route by which checked documents are written, and sends them along it.

import type { Failure } from "../../core/protocol";
import { fromCore, QueryError } from "../../errors";
import type { Call } from "../call";
import { canTransact } from "../server/deployment";
import { HeldTransaction } from "../transaction/callers";
import { commitAtomically } from "./atomic";
import type { Write } from "./request";
import { MOST_IN_TRANSACTION, type Selection } from "./selection";
import { sendAndConfirm } from "./send";
import type { WriteResult } from "./statements";

type Route =
  /** As they are. Their preconditions, or a transaction that is already open, keep the check true. */
  | "statements"
  /** The same, for a trial: the caller's transaction is held open until it is judged, and aborted if it is refused. */
  | "callersTransaction"
  /** In a new transaction, all or nothing. */
  | "ownTransaction"
  /** A part at a time. An error can leave earlier parts written. */
  | "batches";

/** A pure function of the write and its check. It asks nothing of the server. */
function routeOf({ change, request: { isolation } }: Write, { ids, batches, withoutTrial }: Selection): Route {
  if (isolation !== "callersTransaction" && isolation !== "ownTransaction") {
    if (ids.count === 1 && batches && !withoutTrial) return "statements";
    return ids.count <= MOST_IN_TRANSACTION ? "ownTransaction" : "batches";
  }
  // A batch of deletes can find out which of them missed, and so need not give up the transaction.
  if (!batches || (change.kind === "delete" && ids.count > 1)) return "batches";
  return withoutTrial && isolation === "callersTransaction" ? "callersTransaction" : "statements";
}

/** The route that this deployment can take. It throws where there is none. */
export async function routeFor(write: Write, selection: Selection): Promise<Route> {
  if (selection.withoutTrial) await requireTrial(write.call, selection.withoutTrial);
  const route = routeOf(write, selection);
  if (route !== "ownTransaction" || (await canTransact(write.call))) return route;
  if (selection.ids.count > 1) return "batches";
  const message =
    "the write and the values that its check relies on do not fit in one 16 MB command. That needs a replica set";
  throw new QueryError("TOO_LARGE", message);
}

/** A trial is a write that is made in a transaction, and judged by its result. Throws where there can be none. */
export async function requireTrial(call: Call, withoutTrial: Failure): Promise<void> {
  const [code, path, message] = withoutTrial;
  const isUnknown = code === "UNKNOWN_OUTCOME";
  // An update that cannot be applied is tried only for the server's own error. That would cost the caller's transaction.
  if (call.inTransaction ? isUnknown || call.inOwnTransaction : await canTransact(call)) return;
  if (!isUnknown) throw fromCore(withoutTrial);
  if (call.state.allowsNoTransaction)
    throw new QueryError("UNSAFE_QUERY", `${message}. This collection allows no transaction to try it in`, path);
  const advice = "A replica set would try it in a transaction, which a standalone server cannot";
  throw fromCore([code, path, `${message}. ${advice}`]);
}

/** All or nothing. It throws a conflict if nothing was written, and another attempt could succeed. */
export function takeRoute(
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
