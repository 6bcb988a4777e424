// The option `prefilter`. The core makes each filter, and puts it into its stage when it plans the read.

import type { RunWanted } from "../../core";
import { QueryError } from "../../errors";
import type { GuardedRead } from "../../core/protocol";
import { type Encoder, Mode } from "../../wire/encode";
import { MOST_BSON_BYTES } from "../../wire/format";
import type { Call } from "../call";
import { consult, lookupRunner } from "../server/lookups";

/** A key's row is up to twice the size that the key has in a list. */
const MOST_ROW_BYTES = 2 * MOST_BSON_BYTES;

/** The user's condition for each collection that a `$vectorSearch` of the read searches, as wire text. */
export async function prefiltersText(call: Call, request: GuardedRead, encoder: Encoder): Promise<string> {
  const lookUp = lookupRunner(call, "read", MOST_ROW_BYTES);
  const run: RunWanted = (wanted) => lookUp(wanted).catch(rethrowTooManyKeys);
  const asked = { ...request, prefilters: encoder.encodeSetting({}) };
  const { reply } = await consult(call, "prefilters", asked, run, { encoder });
  return encoder.encode(reply, Mode.Data);
}

function rethrowTooManyKeys(error: unknown): never {
  if (!(error instanceof QueryError) || error.code !== "TOO_LARGE") throw error;
  throw new QueryError("TOO_LARGE", "this user's keys do not fit in one 16 MB command", "options.prefilter");
}
