// Sends the commands of a read, as the core asks for them: perhaps some preflights, and then its pipeline.

import { BSON, type Document } from "mongodb";
import { GAVE_UP_FIELD, type GuardedRead } from "../../core/protocol";
import { type Encoder, NO_TEXT } from "../../wire/encode";
import type { Call } from "../call";
import { hasCode, isServerError } from "../server/codes";
import { knownIndexes, type Listing, listIndexes, requireSameTextIndex } from "../server/indexes";
import type { Options } from "../options";
import { execute, Results } from "../server/execute";
import { consult, lookupRunner } from "../server/lookups";
import { clusterText, forbidsJoins, learnSharding } from "../server/sharding";
import { Memory } from "../server/memory";
import { KnownKeys, probeBatch } from "../server/preflight";
import { prefiltersText } from "./prefilter";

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
  const hasChoices = call.guard.rules.targets.length > 0 || asked.read.user.reachesAll || asked.gives === "distinct";
  const permitted = typeof call.options.permitted === "string" ? call.options.permitted : "";
  const memory = new Memory(call, permitted + asked.gives + asked.field + asked.read.query, hasChoices);
  const keys = new KnownKeys(memory.manyKeys);
  const request: GuardedRead = {
    ...asked,
    isReadOnly: call.guard.isReadOnly === true,
    indexes: knownIndexes(call, mayPreflight),
    hasFreshIndexes: false,
    hint: encoder.encodeSetting(call.options.hint),
    mayPreflight,
    keys: keys.text(encoder),
    batch: memory.hasBatchFailed ? NO_TEXT : null,
    mayBeTentative: mayPreflight && !memory.hasTentativeFailed,
    expectsNoKeys: memory.expectsNoKeys,
    prefilters: null,
  };
  if (call.options.prefilter) request.prefilters = await prefiltersText(call, request, encoder);
  await learnSharding(call);
  let listing: Listing | undefined;
  const takeKeys = (): void => {
    memory.noteKeys(keys);
    request.keys = keys.text(encoder);
    request.expectsNoKeys = memory.expectsNoKeys;
  };
  for (;;) {
    const next = forbidsJoins(call)
      ? (await consult(call, "nextCommand", request, lookupRunner(call, "read"), { encoder })).reply
      : call.guard.core.plan("nextCommand", request, encoder, clusterText(call));
    await call.giveWay();
    switch (next.send) {
      case "listIndexes":
        listing = await listIndexes(call);
        [request.indexes, request.hasFreshIndexes] = [listing.indexes, true];
        break;
      case "preflight":
        if (next.relations.length > 0) {
          await keys.ask(call, "read", next);
          takeKeys();
        } else {
          const lists = await probeBatch(call, next);
          request.batch = lists ? encoder.encodeLists(lists) : NO_TEXT;
          if (!lists) memory.noteFailedBatch();
        }
        break;
      case "preflightAndRead": {
        const cursor = run(next.pipeline);
        const first = await cursor.next();
        if (!first) return void memory.noteEmptyResult();
        if (!hasGivenUp(first)) return cursor.withFirst(first);
        await cursor.close();
        keys.giveUp(next.relations);
        takeKeys();
        break;
      }
      case "pipeline": {
        const { hint, textCheck } = next;
        const cursor = run(next.pipeline, { ...(hint && { hint }), ...(textCheck && { readPreference: "primary" }) });
        try {
          const first = cursor.hasNext();
          if (!textCheck) return (await first) ? cursor : undefined;
          return (await first.finally(() => requireSameTextIndex(call, textCheck, listing!))) ? cursor : undefined;
        } catch (error) {
          if (textCheck) await cursor.close();
          if (!next.isTentative || !isServerError(error) || hasCode(error, "MaxTimeMSExpired", "Interrupted"))
            throw error;
          // An error that is the caller's own comes again.
          request.mayBeTentative = false;
          memory.noteFailedTentative();
          break;
        }
      }
      case "estimate": {
        const n = await execute(call, "read", ({ collection }, options) => collection.estimatedDocumentCount(options));
        return new Results(call).withFirst({ n });
      }
      case "nothing":
        return void memory.noteEmptyResult();
    }
  }
}

function hasGivenUp(first: Document): boolean {
  return first instanceof Uint8Array ? Buffer.compare(first, RAW_SENTINEL) === 0 : first[GAVE_UP_FIELD] === true;
}
