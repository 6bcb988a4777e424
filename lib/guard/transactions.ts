// Short transactions of our own, where a write must be all or nothing, or must be tried out.

import type { ClientSession, Db } from "mongodb";
import type { Call } from "./call";

const clientsWithTransactions = new WeakMap<Db["client"], boolean>();

/** False on a standalone server, and inside the caller's transaction, since transactions do not nest. */
export async function canTransact(call: Call): Promise<boolean> {
  if (call.inTransaction) return false;
  const { db } = call.guard;
  if (!clientsWithTransactions.has(db.client)) {
    const { setName, msg } = await db.command({ hello: 1 }, { raw: false });
    clientsWithTransactions.set(db.client, setName !== undefined || msg === "isdbgrid");
  }
  return clientsWithTransactions.get(db.client)!;
}

/** Runs `action` in a transaction, which is aborted unless `action` commits it. */
export async function inOwnTransaction<T>(
  call: Call,
  action: (inner: Call, commit: () => Promise<void>) => Promise<T>,
): Promise<T> {
  const { options, guard, callerSession } = call;
  // Not the caller's session: a validator, or other work of theirs, may be using it.
  const session = guard.db.client.startSession();
  try {
    follow(session, callerSession);
    const writeConcern = options.writeConcern ?? guard.collection.writeConcern;
    session.startTransaction({
      readPreference: "primary",
      readConcern: "local",
      ...(writeConcern && { writeConcern }),
    });
    return await action(call.within(session), async () => void (await session.commitTransaction()));
  } finally {
    await session.endSession();
    follow(callerSession, session);
  }
}

/** Keeps causal consistency from one session to the other. */
function follow(session: ClientSession | undefined, earlier: ClientSession | undefined): void {
  if (earlier?.clusterTime) session?.advanceClusterTime(earlier.clusterTime);
  if (earlier?.operationTime) session?.advanceOperationTime(earlier.operationTime);
}

/** Whether the server has aborted a transaction for a reason that may pass, such as another client's write. */
export function isTransient(error: unknown): boolean {
  const { hasErrorLabel } = (error ?? {}) as { hasErrorLabel?: (label: string) => boolean };
  return hasErrorLabel?.call(error, "TransientTransactionError") ?? false;
}
