// Sends the commands of a read, as the core asks for them: perhaps some preflights, and then its pipeline.

import { BSON, type Document } from "mongodb";
import { GAVE_UP_FIELD, type GuardedRead, LISTS_FIELD, type NextCommand } from "../../core/protocol";
import { type Encoder, NO_TEXT } from "../../wire/encode";
import { EXACT, sizeOf } from "../../wire/values";
import type { Call } from "../call";
import { knownIndexes, type Listing, listIndexes, requireSameTextIndex } from "../server/indexes";
import type { Options } from "../options";
import { withFirst } from "../server/results";
import { hasCode } from "../server/codes";
import { aggregate, execute, type Results } from "../server/execute";
import { prefiltersText } from "./prefilter";

/** The pipeline repeats the lists, up to fifty times. */
const MOST_ANSWER_BYTES = 128 * 1024;
/** A sort that fails, and a server-side view that has a collation. One pipeline can do without what a preflight needs. */
const PREFLIGHT_FAULTS = ["BadValue", "OptionNotSupportedOnView"] as const;

const RAW_SENTINEL = BSON.serialize({ [GAVE_UP_FIELD]: true });

type Asked = Pick<GuardedRead, "read" | "gives" | "field">;

/** `run` sends a pipeline with the caller's options, and these. Gives nothing if the result is empty. */
export async function sendRead(
  call: Call,
  asked: Asked,
  encoder: Encoder,
  run: (pipeline: Document[], more?: Options) => Results,
): Promise<Results | undefined> {
  // Whoever sets the size of a batch has a say in the commands.
  const mayPreflight = call.options.batchSize === undefined;
  const request: GuardedRead = {
    ...asked,
    indexes: knownIndexes(call, mayPreflight),
    hasFreshIndexes: false,
    hint: encoder.encodeSetting(call.options.hint),
    mayPreflight,
    preflight: null,
    answer: NO_TEXT,
    prefilters: null,
  };
  if (call.options.prefilter) request.prefilters = await prefiltersText(call, request, encoder);
  let listing: Listing | undefined;
  for (;;) {
    const next = call.guard.core.plan("nextCommand", request, encoder);
    await call.giveWay();
    switch (next.send) {
      case "listIndexes":
        listing = await listIndexes(call);
        [request.indexes, request.hasFreshIndexes] = [listing.indexes, true];
        break;
      case "preflight":
        [request.preflight, request.answer] = [next.kind, await answerTo(call, next, encoder)];
        break;
      case "preflightAndRead": {
        const cursor = run(next.pipeline);
        const first = await cursor.next();
        if (!first) return undefined;
        if (!hasGivenUp(first)) return withFirst(first, cursor);
        await cursor.close();
        request.preflight = next.kind;
        break;
      }
      case "pipeline": {
        const { hint, textCheck } = next;
        const cursor = run(next.pipeline, { ...(hint && { hint }), ...(textCheck && { readPreference: "primary" }) });
        if (!textCheck) return (await cursor.hasNext()) ? cursor : undefined;
        try {
          const found = await cursor.hasNext().finally(() => requireSameTextIndex(call, textCheck, listing!));
          return found ? cursor : undefined;
        } catch (error) {
          await cursor.close();
          throw error;
        }
      }
      case "estimate":
        return withFirst({
          n: await execute(call, "read", ({ collection }, options) => collection.estimatedDocumentCount(options)),
        });
      case "nothing":
        return undefined;
    }
  }
}

function hasGivenUp(first: Document): boolean {
  return first instanceof Uint8Array ? Buffer.compare(first, RAW_SENTINEL) === 0 : first[GAVE_UP_FIELD] === true;
}

async function answerTo(
  call: Call,
  { lookup, isOnTarget }: NextCommand & { send: "preflight" },
  encoder: Encoder,
): Promise<string> {
  const options = {
    ...EXACT,
    enableUtf8Validation: false,
    ...(isOnTarget ? { collation: { locale: "simple" } } : call.semanticOptions),
  };
  try {
    const [row] = await aggregate(call, "read", lookup.pipeline, options, lookup.collection).toArray();
    if (row && (!row[LISTS_FIELD] || sizeOf(row) > MOST_ANSWER_BYTES)) return NO_TEXT;
    return encoder.encodeLists(row?.[LISTS_FIELD] ?? []) ?? NO_TEXT;
  } catch (error) {
    if (call.inTransaction || !hasCode(error, ...PREFLIGHT_FAULTS)) throw error;
    return NO_TEXT;
  }
}
