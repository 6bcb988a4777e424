import { compile } from "rolepipe";

/** A policy, and `taken()`, which gives its decisions since the last time, without their durations. */
export function listening(config, options) {
  const decisions = [];
  const policy = compile(config, { onDecision: (decision) => decisions.push(decision), ...options });
  const taken = () => decisions.splice(0).map(({ durationMs: _, ...decision }) => decision);
  return { policy, taken, brief: () => taken().map(briefly) };
}

export const briefly = ({ collection, operation, outcome, code }) =>
  [`${collection}.${operation}`, outcome, code].join(" ").trim();
