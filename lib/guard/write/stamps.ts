// Puts the collection's stamps into documents and updates, before anything judges them.

import type { Document } from "mongodb";
import type { Occasion } from "../../core/protocol";
import { isDocument } from "../../core/query";
import { Mode } from "../../wire/encode";
import { documentOf, entriesOf } from "../../wire/values";
import type { Call } from "../call";

type Entries = [string, unknown][];

/** The same for all that one call writes. */
function stampsOf(call: Call, occasion: Occasion): Entries {
  const { stamps } = call.payload;
  stamps.now ??= new Date();
  if (!stamps[occasion]) {
    const { user, encoder } = call.boundUser();
    const request = { user, occasion, now: encoder.encode(stamps.now, Mode.Data) };
    stamps[occasion] = entriesOf(call.guard.core.plan("stamps", request, encoder));
  }
  return stamps[occasion];
}

function withFields(document: Document, fields: Entries): Document {
  return documentOf([...new Map([...entriesOf(document), ...fields])]);
}

/** A new document gets an update's stamp only in place of a value that its caller gave. */
export function stampedNew(call: Call, document: Document): Document {
  const { stampedOnCreate, stampedOnUpdate } = call.guard.rules;
  if (stampedOnCreate.length + stampedOnUpdate.length === 0) return document;
  const given = new Set(entriesOf(document).map(([name]) => name));
  const replacing = stampedOnUpdate.some((name) => given.has(name)) ? stampsOf(call, "update") : [];
  return withFields(document, [...replacing.filter(([name]) => given.has(name)), ...stampsOf(call, "create")]);
}

/** A malformed change stays so, for the core to report. */
export function stampedChange(call: Call, change: Document, isReplacement: boolean): Document {
  const { stampedOnUpdate: names } = call.guard.rules;
  if (names.length === 0) return change;
  const stamps = stampsOf(call, "update");
  if (Array.isArray(change)) {
    const stage = { $set: documentOf(stamps.map(([name, value]) => [name, { $literal: value }])) };
    return change.length > 0 ? [...change, stage] : change;
  }
  if (!isDocument(change)) return change;
  if (isReplacement) return withFields(change, stamps);
  const groups = new Map(entriesOf(change));
  if (groups.size === 0 || ![...groups.values()].every(isDocument)) return change;
  const isStamped = (path: string): boolean => names.includes(path.split(".", 1)[0]!);
  for (const [operator, fields] of groups) {
    // Dropping a rename would leave its source in place. It conflicts with the stamp instead.
    if (operator !== "$rename")
      groups.set(operator, documentOf(entriesOf(fields as object).filter(([path]) => !isStamped(path))));
  }
  return documentOf([...groups.set("$set", withFields(groups.get("$set") ?? {}, stamps))]);
}
