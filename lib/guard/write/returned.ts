// The document that a `findOneAnd*` gives back: masked, and only then projected.

import type { Document } from "mongodb";
import { applyMasks } from "../../core/apply-masks";
import { rootProjection } from "../../core/masks";
import type { Mask, PlannedProjection } from "../../core/protocol";
import { snapshot } from "../../wire/snapshot";
import { documentOf, EXACT } from "../../wire/values";
import type { Call } from "../call";
import { DECODING, pick } from "../options";
import { aggregate } from "../server/execute";
import { evaluate, NO_DOCUMENT } from "../server/lookups";
import { routed } from "../server/sharding";
import type { Write } from "./request";
import { executeChange, filterOf, type Statement, type WriteResult } from "./statements";

/** The value can hold any field, whatever is `wanted`: a retried command gives the stored document without its projection. */
export async function findAndModify(
  write: Write,
  statement: Statement,
  wanted: Mask | "all" | null,
): Promise<WriteResult> {
  const { call, change, plan } = write;
  const filter = filterOf(statement);
  const update = statement.replacement?.update ?? change.update;
  const projection = documentOf(wanted === "all" ? [] : wanted ? rootProjection(wanted) : [["_id", 1]]);
  // A document that goes back to the server must keep its types.
  const isComputed = plan.projection!.kind === "computed";
  const decoding = isComputed ? { ...EXACT, promoteBuffers: false } : pick(call.options, DECODING);
  const value = await executeChange(write, ({ collection }, own) => {
    // A field that came as bytes could not be masked within.
    const options = { ...own, ...decoding, projection, fieldsAsRaw: {} };
    if (!update) return collection.findOneAndDelete(filter, options);
    return collection.findOneAndUpdate(filter, update, { ...options, returnDocument: change.returns });
  });
  return { matched: value ? 1 : 0, modified: 0, value };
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
  const pipeline = routed(call, [{ $match: NO_DOCUMENT }, ...projection.stages]);
  await aggregate(call, "check", pipeline, call.semanticOptions).toArray();
}
