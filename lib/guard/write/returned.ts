// The document that a `findOneAnd*` gives back: masked here, and only then projected.

import type { Document } from "mongodb";
import { applyPaths } from "../../core/masks";
import type { PlannedProjection } from "../../core/protocol";
import { snapshot } from "../../wire/snapshot";
import { EXACT } from "../../wire/values";
import type { Call } from "../call";
import { DECODING, type Options, pick } from "../options";
import { NO_DOCUMENT } from "./statements";
import { aggregate } from "../server/execute";

/** How to read the stored document. One that goes back to the server must keep its types. */
export function decodingFor({ options }: Call, projection: PlannedProjection): Options {
  return "stages" in projection ? { ...EXACT, promoteBuffers: false } : pick(options, DECODING);
}

export async function project(call: Call, projection: PlannedProjection, masked: Document): Promise<Document | null> {
  if (!("stages" in projection)) return applyPaths(masked, projection);
  const pipeline = [
    ...projection.start,
    { $replaceWith: { $literal: snapshot(masked, "document") } },
    ...projection.stages,
  ];
  const options = { ...call.checkOptions(), ...call.meaning(), ...pick(call.options, DECODING) };
  const [value] = await aggregate(call.guard, pipeline, options).toArray();
  return value ?? null;
}

/** The driver fails on a projection that the server cannot parse, also where there is no document to give. */
export async function requireParsable(call: Call, projection: PlannedProjection | null): Promise<void> {
  if (!projection || !("stages" in projection)) return;
  const pipeline = [{ $match: NO_DOCUMENT }, ...projection.stages];
  await aggregate(call.guard, pipeline, { ...call.checkOptions(), ...call.meaning() }).toArray();
}
