// What the backend sets where it makes a guard. No option of a call can change these, since a client may supply those.

import type { Core } from "../core";
import { AuthorizationError, ConfigError } from "../errors";
import { snapshot } from "../wire/snapshot";
import { isPlainObject } from "../wire/values";

export interface Terms {
  /** The policy, with the paths that are trusted. */
  core: Core;
  trusting?: unknown;
  isReadOnly?: boolean;
  comment?: unknown;
}

const NAMES = ["trusting", "readOnly", "comment"];
export const READ_ONLY = { type: "document", issue: "this user's access is read-only" } as const;

export function termsOf(core: Core, given: unknown): Terms {
  // A bound method that is given to `map` gets an index here.
  if (given === undefined || typeof given === "number") return { core };
  if (!isPlainObject(given)) throw new ConfigError("INVALID_CONFIG", "expected a plain object", "options");
  const unknown = Object.keys(given).find((name) => !NAMES.includes(name));
  if (unknown) throw new ConfigError("INVALID_CONFIG", `expected only ${NAMES.join(", ")}`, `options.${unknown}`);
  const { trusting, readOnly = false, comment } = given;
  if (typeof readOnly !== "boolean")
    throw new ConfigError("INVALID_CONFIG", "expected true or false", "options.readOnly");
  return {
    core: trusting === undefined ? core : core.variant("trusting", trusting),
    trusting,
    isReadOnly: readOnly,
    comment: comment === undefined ? undefined : snapshot(comment, "options.comment"),
  };
}

export function readOnlyError(): AuthorizationError {
  return new AuthorizationError([{ index: 0, issues: [{ ...READ_ONLY }] }]);
}
