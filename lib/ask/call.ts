// A question to the policy is no user's call. It writes nothing, and gives no decision.

import type { AccessPayload } from "../../index";
import type { Core } from "../core";
import { QueryError } from "../errors";
import { requireDb } from "../guard/api/db";
import { Call, capturePayload } from "../guard/call";
import { guardOf } from "../guard/guard";
import type { Options } from "../guard/options";

/** `options` have been checked. */
export function askingCall(
  core: Core,
  db: unknown,
  collection: string,
  options: Options,
  payload?: AccessPayload,
): Call {
  if (typeof Object(db).asDb === "function")
    throw new QueryError("INVALID_QUERY", "expected the driver's own Db, and not a guarded one", "db");
  const guard = { ...guardOf({ core }, requireDb(db), collection, payload!, undefined), isDry: true };
  // A payload schema would refuse the lack of one.
  const nobody = () => ({ ...core.boundUser(guard.rules, {}), accessData: () => ({}) });
  return new Call(guard, options, payload === undefined ? nobody() : capturePayload(guard, "explainAccess")());
}
