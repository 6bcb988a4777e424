// The document that a `findOneAnd*` gives back: masked, and only then projected.

import type { Document } from "mongodb";
import { applyMasks } from "../../core/apply-masks";
import type { Mask, PlannedProjection } from "../../core/protocol";
import { snapshot } from "../../wire/snapshot";
import { EXACT } from "../../wire/values";
import type { Call } from "../call";
import { DECODING, type Options, pick } from "../options";
import { aggregate } from "../server/execute";
import { evaluate, NO_DOCUMENT } from "../server/lookups";
import { routed } from "../server/sharding";

/** How to read the stored document. One that goes back to the server must keep its types. */
export function decodingFor({ options }: Call, projection: PlannedProjection): Options {
  return projection.kind === "computed" ? { ...EXACT, promoteBuffers: false } : pick(options, DECODING);
}

/** Without `masks`, the document has been masked already. */
export async function project(
  call: Call,
  projection: PlannedProjection,
  document: Document,
  ...masks: Mask[]
): Promise<Document | null> {
  const { core } = call.guard;
  if (projection.kind === "plain") return applyMasks(core, document, [...masks, projection.mask]);
  const view = snapshot(applyMasks(core, document, masks), "document");
  const pipeline = [...projection.start, { $replaceWith: { $literal: view } }, ...projection.stages];
  const options = { ...call.semanticOptions, ...pick(call.options, DECODING) };
  const [value] = await evaluate(call, pipeline, (stages) => aggregate(call, "check", stages, options).toArray());
  return value ?? null;
}

/** Has the server parse the projection, without a document. */
export async function requireParsable(call: Call, projection: PlannedProjection | null): Promise<void> {
  if (projection?.kind !== "computed") return;
  await aggregate(
    call,
    "check",
    routed(call, [{ $match: NO_DOCUMENT }, ...projection.stages]),
    call.semanticOptions,
  ).toArray();
}
