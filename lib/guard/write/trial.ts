// Lets the server work out an update that the core cannot: the write is made in a transaction, and then judged.

import { fromCore, QueryError } from "../../errors";
import type { Failure, Verdict } from "../../core/protocol";
import { serialize } from "../../wire/values";
import type { Call } from "../call";
import type { Checked } from "./check";
import { HeldTransaction } from "../transaction/callers";
import { Progress } from "./progress";
import { changedSinceCheck } from "../transaction/retry";
import { Code } from "../server/codes";
import { type Counts, idsOf } from "./statements";
import { canTransact, inOwnTransaction } from "../transaction/own";
import type { Write } from "./write";
import { isServerError } from "../driver";

/** Throws the doubt where no trial can settle it. */
export async function requireTrial(call: Call, doubt: Failure): Promise<void> {
  const [code, path, message] = doubt;
  const isUnknown = code === "UNKNOWN_OUTCOME";
  // An update that cannot be applied is tried only for the server's own error. That would cost the caller's transaction.
  if (call.inTransaction ? isUnknown || call.inOwnTransaction : await canTransact(call)) return;
  if (!isUnknown) throw fromCore(doubt);
  if (call.state.allowsNoTransaction)
    throw new QueryError("UNSAFE_QUERY", `${message}. This collection allows no transaction to try it in`, path);
  throw fromCore([
    code,
    path,
    `${message}. A replica set would try it in a transaction, which a standalone server cannot`,
  ]);
}

/** Runs `action` in a transaction, so that nothing of it is stored if it throws: in the one that is open, or in a new one. */
export async function allOrNothing<T>(write: Write, action: (inner: Write) => Promise<T>): Promise<T> {
  const { call, progress } = write;
  if (call.inOwnTransaction) return action(write);
  if (write.request.inTransaction) return holding(call, progress, (hold) => (hold(), action(write)));
  const uncommitted = new Progress();
  return inOwnTransaction(
    call,
    (inner) => action(write.within(inner, uncommitted)),
    (commit) => progress.committing(uncommitted.written.read(call), commit),
  );
}

/** Once `action` has called `hold`, its failure aborts the caller's transaction. */
export async function holding<T>(call: Call, progress: Progress, action: (hold: () => void) => Promise<T>): Promise<T> {
  let release: ReturnType<typeof HeldTransaction.hold> | undefined;
  try {
    const result = await action(() => void (release ??= HeldTransaction.hold(call.callerSession!, call.guard)));
    await release?.();
    return result;
  } catch (error) {
    progress.isUndone ||= release !== undefined;
    await release?.({ error });
    throw error;
  }
}

/** A duplicate key's error, as the core reads it. */
export function clashOf(error: unknown): Uint8Array | undefined {
  if (!isServerError(error) || error.code !== Code.DuplicateKey) return undefined;
  return serialize({ keyPattern: error.keyPattern ?? null, keyValue: error.keyValue ?? null });
}

/** `send` sends the checked statements. Throws unless they all land. Their trial, if any, has yet to be judged. */
export async function sendTried<Sent extends Counts>(
  { call }: Write,
  { statements, trial }: Pick<Checked, "statements" | "trial">,
  send: () => Promise<Sent>,
): Promise<Sent> {
  const sent = await send().catch(async (error: unknown) => {
    const clash = clashOf(error);
    // The error has ended the transaction.
    if (clash) await trial?.judge(call.outside(), clash);
    throw error;
  });
  if (sent.matched < idsOf(statements).length) throw changedSinceCheck();
  return sent;
}

/** The same, with the final verdicts. */
export async function sendAndJudge<Sent extends Counts>(
  write: Write,
  checked: Checked,
  send: () => Promise<Sent>,
): Promise<[Sent, (Verdict | null)[]]> {
  const sent = await sendTried(write, checked, send);
  return [sent, (await checked.trial?.judge(write.call)) ?? checked.verdicts];
}
