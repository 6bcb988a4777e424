// Has the core stamp documents and updates, before anything judges them.

import type { Document } from "mongodb";
import type { Stamped, Unstamped } from "../../core/protocol";
import { changeText, isDocument } from "../../core/query";
import { type Encoder, Mode } from "../../wire/encode";
import { documentOf, entriesOf } from "../../wire/values";
import type { Call } from "../call";

function stamp(call: Call, into: (encoder: Encoder) => Unstamped): Stamped {
  const { core, stamps: written } = call.guard;
  const { user, encoder } = call.boundUser();
  // The same for all that one call writes.
  const now = encoder.encode((call.state.now ??= new Date()), Mode.Data);
  const stamped = core.plan("stamp", { user, now, into: into(encoder) }, encoder);
  for (const when of ["create", "update"] as const)
    if (written) written[when] = entriesOf(merged(new Map(written[when]), stamped[when]));
  return stamped;
}

function merged(...documents: object[]): Document {
  return documentOf([...new Map(documents.flatMap(entriesOf))]);
}

export function stampedNew(call: Call, document: Document): Document {
  const { stampedOnCreate, stampedOnUpdate } = call.guard.rules;
  if (stampedOnCreate.length + stampedOnUpdate.length === 0) return document;
  const names = entriesOf(document).flatMap(([name]) => (stampedOnUpdate.includes(name) ? [name] : []));
  const { create, update } = stamp(call, () => ({ kind: "newDocument", names }));
  return merged(document, update, create);
}

/** A malformed change stays so, for its plan to report. */
export function stampedChange(call: Call, change: Document, isReplacement: boolean): Document {
  if (call.guard.rules.stampedOnUpdate.length === 0) return change;
  if (isReplacement)
    return isDocument(change) ? merged(change, stamp(call, () => ({ kind: "replacement" })).update) : change;
  return (
    stamp(call, (encoder) => ({ kind: "update", update: changeText(change, false, encoder) })).stampedUpdate ?? change
  );
}
