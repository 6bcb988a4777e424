// The event that each call gives. It holds no value of a document, a filter or the payload, and only paths that the config spells.

import { channel } from "node:diagnostics_channel";
import type { Decision, UnauthorizedDocument } from "../../index";
import type { Core, Rules } from "../core";
import { AuthorizationError, PayloadError, RolepipeError, SchemaError, warn } from "../errors";

const decisions = channel("rolepipe:decision");
const failedListeners = new WeakSet<object>();
/** The application words these issues, so they can quote anything. */
export const issuesOfValidators = new WeakSet<UnauthorizedDocument["issues"][number]>();

export type Outcome = Pick<Decision, "outcome" | "code" | "reason" | "hidden" | "unstamped"> & { roles?: string[] };

export function isHeard({ reporting }: Core): boolean {
  return reporting.onDecision !== undefined || decisions.hasSubscribers;
}

/** The decision of one call, from its start. */
export class PendingDecision {
  readonly #start = performance.now();
  readonly #subject: unknown;

  /** `user` is absent where the call has none. */
  constructor(
    private readonly core: Core,
    private readonly call: Pick<Decision, "collection" | "operation">,
    user?: { payload: unknown },
  ) {
    try {
      this.#subject = user && core.reporting.subject?.(core.parsed(user.payload));
    } catch {
      // The call reports a faulty payload itself.
    }
  }

  publish(found: Outcome & Partial<Pick<Decision, "mode" | "candidate">>): void {
    const { core, call } = this;
    const decision: Decision = {
      collection: call.collection,
      operation: call.operation,
      mode: core.letsThrough(call.collection) ? "report" : "enforce",
      outcome: found.outcome,
      roles: [],
      subject: this.#subject,
      durationMs: performance.now() - this.#start,
    };
    Object.assign(decision, found);
    if (decisions.hasSubscribers) decisions.publish(decision);
    const { onDecision } = core.reporting;
    if (!onDecision) return;
    try {
      const result = onDecision(decision) as Partial<Promise<unknown>> | undefined;
      result?.then?.(undefined, (error: unknown) => warnOnce(onDecision, error));
    } catch (error) {
      warnOnce(onDecision, error);
    }
  }
}

function warnOnce(listener: object, error: unknown): void {
  if (failedListeners.has(listener)) return;
  failedListeners.add(listener);
  warn(
    "LISTENER_FAILED",
    `onDecision has failed, which changes no call: ${error instanceof Error ? error.message : ""}`,
  );
}

/** For a call that is refused before it has a guard. Gives the error. */
export function noteRefusal<T>(
  core: Core,
  collection: unknown,
  operation: string,
  error: T,
  user?: { payload: unknown },
): T {
  if (isHeard(core) && typeof collection === "string")
    new PendingDecision(core, { collection, operation }, user).publish({ ...refusal(error), mode: "enforce" });
  return error;
}

export function refusal(error: unknown, rules?: Rules): Outcome {
  if (!(error instanceof RolepipeError)) return { outcome: "refused" };
  const reason = reasonOf(error, rules);
  return { outcome: "refused", code: error.code, ...(reason && { reason }) };
}

function reasonOf(error: RolepipeError, rules: Rules | undefined): string | undefined {
  const spelled = (path: string): string => (rules ? spelledPath(rules, path) : "*");
  if (error instanceof PayloadError)
    return error.path ? `the payload's ${error.path}` : error.code === "NO_USER" ? undefined : "the payload";
  if (error instanceof SchemaError) {
    const names = error.issues[0]?.path.filter((part) => typeof part === "string") ?? [];
    return `the schema rejects ${names.length > 0 ? spelled(names.join(".")) : "the document"}`;
  }
  const issues = error instanceof AuthorizationError ? (error.unauthorizedDocuments[0]?.issues ?? []) : [];
  const texts = issues.map((one) => {
    if (issuesOfValidators.has(one)) return "a validator refuses it";
    return one.field === undefined ? one.issue : `${one.issue}: ${spelled(one.field)}`;
  });
  return [...new Set(texts)].join("; ");
}

/** A name that the config does not spell can be data, as the key of a map is. It becomes `*`. */
export function spelledPath({ spelledPaths }: Rules, path: string): string {
  const parts = path.split(".");
  const end = parts.findIndex((_, last) => !spelledPaths.includes(parts.slice(0, last + 1).join(".")));
  return end < 0 ? path : [...parts.slice(0, end), "*"].join(".");
}
