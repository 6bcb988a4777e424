// Picks how checked documents are sent. It is a pure function of these facts.

import type { Isolation } from "../../core/protocol";

/** More documents than this are never tried in one transaction. */
export const MOST_IN_TRANSACTION = 10_000;

export type Route =
  /** As they are. Their preconditions, or a transaction that is already open, keep the check true. */
  | "statements"
  /** The same, for a trial: the caller's transaction is held open until it is judged, and aborted if it is refused. */
  | "callersTransaction"
  /** In a new transaction, all or nothing. */
  | "ownTransaction"
  /** A part at a time. An error can leave earlier parts written. */
  | "batches";

export interface Facts {
  /** How many documents have passed the check. */
  count: number;
  /** Their statements are in memory, with all of their preconditions. */
  hasStatements: boolean;
  needsTrial: boolean;
  isDelete: boolean;
  isolation: Isolation;
}

export function routeOf({ count, hasStatements, needsTrial, isDelete, isolation }: Facts): Route {
  if (isolation !== "callersTransaction" && isolation !== "ownTransaction") {
    if (count === 1 && hasStatements && !needsTrial) return "statements";
    return count <= MOST_IN_TRANSACTION ? "ownTransaction" : "batches";
  }
  // A batch of deletes can find out which of them missed, and so need not give up the transaction.
  if (!hasStatements || (isDelete && count > 1)) return "batches";
  return needsTrial && isolation === "callersTransaction" ? "callersTransaction" : "statements";
}
