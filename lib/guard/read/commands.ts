// Sends the commands of a read, as the core asks for them: perhaps some preflights, and then its pipeline.

import { BSON, type Document } from "mongodb";
import { GAVE_UP_FIELD, type GuardedRead } from "../../core/protocol";
import { QueryError } from "../../errors";
import { type Encoder, Mode, NO_TEXT } from "../../wire/encode";
import { MOST_BSON_BYTES } from "../../wire/format";
import type { Call } from "../call";
import { hasCode, isServerError } from "../server/codes";
import { knownIndexes, type Listing, listIndexes, requireSameTextIndex } from "../server/indexes";
import type { Options } from "../options";
import { execute, Results } from "../server/execute";
import { consult, lookupRunner } from "../server/lookups";
import { clusterText, forbidsJoins, learnSharding } from "../server/sharding";
import { Flag, Memory } from "../server/memory";
import { KnownKeys, probeBatch } from "../server/preflight";

const RAW_SENTINEL = BSON.serialize({ [GAVE_UP_FIELD]: true });

type Asked = Pick<GuardedRead, "read" | "gives" | "field">;

/** `run` sends a pipeline with the caller's options, and these. Gives nothing if the result is empty. */
export async function sendRead(
  call: Call,
  asked: Asked,
  encoder: Encoder,
  run: (pipeline: Document[], more?: Options) => Results,
): Promise<Results | undefined> {
  // A caller who sets `batchSize` expects the commands that it implies, and no others.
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
    batch: memory.has(Flag.BatchFailed) ? NO_TEXT : null,
    mayBeTentative: mayPreflight && !memory.has(Flag.TentativeFailed),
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
          if (!lists) memory.note(Flag.BatchFailed);
        }
        break;
      case "preflightAndRead": {
        const cursor = run(next.pipeline);
        const first = await cursor.next();
        if (!first) return void memory.note(Flag.MayHaveNoKeys);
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
          // If the fault is in the caller's own query, the next plan fails in the same way.
          request.mayBeTentative = false;
          memory.note(Flag.TentativeFailed);
          break;
        }
      }
      case "estimate": {
        const n = await execute(call, "read", ({ collection }, options) => collection.estimatedDocumentCount(options));
        return new Results(call).withFirst({ n });
      }
      case "nothing":
        return void memory.note(Flag.MayHaveNoKeys);
    }
  }
}

/** For the option `prefilter`: the user's condition for each collection that a `$vectorSearch` searches, as wire text. */
async function prefiltersText(call: Call, request: GuardedRead, encoder: Encoder): Promise<string> {
  // A key's row is up to twice the size that the key has in a list.
  const lookUp = lookupRunner(call, "read", 2 * MOST_BSON_BYTES);
  const tooManyKeys = (error: unknown): never => {
    if (!(error instanceof QueryError) || error.code !== "TOO_LARGE") throw error;
    throw new QueryError("TOO_LARGE", "this user's keys do not fit in one 16 MB command", "options.prefilter");
  };
  const asked = { ...request, prefilters: encoder.encodeSetting({}) };
  const { reply } = await consult(call, "prefilters", asked, (one) => lookUp(one).catch(tooManyKeys), { encoder });
  return encoder.encode(reply, Mode.Data);
}

function hasGivenUp(first: Document): boolean {
  return first instanceof Uint8Array ? Buffer.compare(first, RAW_SENTINEL) === 0 : first[GAVE_UP_FIELD] === true;
}
