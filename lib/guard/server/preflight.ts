// Sends a preflight, and gives its lists as wire text.

import { LISTS_FIELD, type PreflightCommand } from "../../core/protocol";
import { type Encoder, NO_TEXT } from "../../wire/encode";
import { EXACT, sizeOf } from "../../wire/values";
import type { Call } from "../call";
import { hasCode } from "./codes";
import { aggregate } from "./execute";

/** The pipeline repeats the lists, up to fifty times. */
const MOST_ANSWER_BYTES = 128 * 1024;
/** A sort that fails, and a server-side view that has a collation. One pipeline can do without what a preflight needs. */
const PREFLIGHT_FAULTS = ["BadValue", "OptionNotSupportedOnView"] as const;

export async function answerTo(
  call: Call,
  purpose: "read" | "check",
  { lookup, isOnTarget }: PreflightCommand,
  encoder: Encoder,
): Promise<string> {
  const options = {
    ...EXACT,
    enableUtf8Validation: false,
    ...(isOnTarget ? { collation: { locale: "simple" } } : call.semanticOptions),
  };
  try {
    const [row] = await aggregate(call, purpose, lookup.pipeline, options, lookup.collection).toArray();
    if (row && (!row[LISTS_FIELD] || sizeOf(row) > MOST_ANSWER_BYTES)) return NO_TEXT;
    return encoder.encodeLists(row?.[LISTS_FIELD] ?? []) ?? NO_TEXT;
  } catch (error) {
    if (call.inTransaction || !hasCode(error, ...PREFLIGHT_FAULTS)) throw error;
    return NO_TEXT;
  }
}
