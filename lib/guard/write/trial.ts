// A trial lets the server work out an update that the core cannot: the write is made in a transaction, and then judged.

import type { Failure } from "../../core/protocol";
import { fromCore, QueryError } from "../../errors";
import { serialize } from "../../wire/values";
import type { Call } from "../call";
import { hasCode, isServerError } from "../server/codes";
import { canTransact } from "../server/deployment";

/** Throws `withoutTrial` where there can be none. */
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

/** A duplicate key's error, as the core reads it. */
export function duplicateKeyOf(error: unknown): Uint8Array | undefined {
  if (!isServerError(error) || !hasCode(error, "DuplicateKey")) return undefined;
  return serialize({ keyPattern: error.keyPattern ?? null, keyValue: error.keyValue ?? null });
}
