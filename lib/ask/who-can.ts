// Who may do what with one document: as a filter for stored users, or for each of some payloads.

import type { Document } from "mongodb";
import type { AudienceMember } from "../../index";
import type { RunWanted } from "../core";
import { payloadText } from "../core/payload";
import type { NamedDocument } from "../core/protocol";
import { PayloadError, QueryError, reworded } from "../errors";
import type { Call } from "../guard/call";
import { LOOKUP } from "../guard/options";
import { MOST_FILTER_BYTES } from "../guard/read";
import { hasCode } from "../guard/server/codes";
import { consult, lookupRunner } from "../guard/server/lookups";
import { Encoder, Mode } from "../wire/encode";
import { sizeOf } from "../wire/values";

export const OF_AUDIENCE = [...LOOKUP, "shardKey"];
export const OF_WHO_CAN = [...OF_AUDIENCE, "action", "payload"];
const PAYLOAD_BYTES_PER_COMMAND = 4 * 1024 * 1024;

function tooManyTargets(): QueryError {
  return new QueryError("TOO_LARGE", "the targets that decide access to this document do not fit in one 16 MB command");
}

/** The targets of one relation come as one document. */
function lookupsOf(call: Call): RunWanted {
  const run = lookupRunner(call, "read");
  return (wanted) =>
    run(wanted).catch((error: unknown) => {
      throw hasCode(error, "BSONObjectTooLarge", "ExceededMemoryLimit") ? tooManyTargets() : error;
    });
}

function named({ guard, options }: Call, id: unknown, encoder: Encoder): NamedDocument {
  const text = (value: unknown): string => encoder.encode(value, Mode.Data);
  return { collection: guard.rules.name, id: text(id), shardKey: text(options.shardKey) };
}

export async function whoCan(call: Call, id: unknown): Promise<Document> {
  const encoder = new Encoder();
  const [action, paths] = [encoder.encodeSetting(call.options.action), encoder.encodeSetting(call.options.payload)];
  const request = { document: named(call, id, encoder), action, paths };
  const { reply, size } = await consult(call, "whoCan", request, lookupsOf(call), { encoder });
  // BSON takes at most a few times as much as the reply.
  if (size > MOST_FILTER_BYTES / 8 && sizeOf(reply) > MOST_FILTER_BYTES) throw tooManyTargets();
  return call.guard.driver.own(reply);
}

export async function audience(call: Call, id: unknown, payloads: unknown): Promise<(AudienceMember | null)[]> {
  if (!Array.isArray(payloads)) throw new QueryError("INVALID_QUERY", "expected an array of payloads", "payloads");
  const members: (AudienceMember | null)[] = [];
  for (const { encoder, ...batch } of inBatches(call, payloads)) {
    const request = { document: named(call, id, encoder), ...batch };
    const { grants, places } = (await consult(call, "audience", request, lookupsOf(call), { encoder })).reply;
    for (const own of places.map((place) => grants[place]))
      members.push(own ? { ...own, read: [...own.read], update: [...own.update] } : null);
  }
  return members;
}

interface Batch {
  encoder: Encoder;
  payloads: string[];
  first: number;
}

function inBatches({ guard: { core, rules } }: Call, payloads: unknown[]): Batch[] {
  const batches: Batch[] = [];
  let bytes = Infinity;
  for (const [place, payload] of payloads.entries()) {
    if (bytes > PAYLOAD_BYTES_PER_COMMAND) {
      batches.push({ encoder: new Encoder(), payloads: [], first: place });
      bytes = 0;
    }
    const { encoder, payloads: texts } = batches.at(-1)!;
    const known = encoder.slots.length;
    try {
      texts.push(payloadText(core.parsed(payload), rules.paths, encoder));
    } catch (error) {
      throw error instanceof PayloadError ? reworded(error, `payloads[${place}]`) : error;
    }
    bytes += texts.at(-1)!.length + sizeOf({ values: encoder.slots.slice(known) });
  }
  return batches;
}
