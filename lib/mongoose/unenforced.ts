// An enforced model neither fills in nor saves the default of a field that its user may not see or write. Where a policy is only
// judged, Mongoose has done that, and the policy must not be blamed for it.

import type { Document } from "mongodb";
import type { Change, Guard } from "../guard/guard";
import { defaultsOf, withDefaults, without } from "../guard/write/defaults";
import { isPlainObject } from "../wire/values";
import { FieldRules } from "./field-rules";

/** By the update of a save: the paths that hold a default which was filled in when the document was loaded. */
export const loadedDefaults = new WeakMap<object, string[]>();

export function asUnder({ core, rules, payload }: Guard, { kind, update }: Change): Document {
  const [given, marks] = [update!, defaultsOf(update)];
  const defaults = kind === "replace" ? marks?.paths : loadedDefaults.get(given);
  if (!marks || !defaults?.length) return given;
  const fieldRules = FieldRules.of(core, rules.name, core.boundUser(rules, core.parsed(payload)));
  if (kind === "replace") {
    const hidden = defaults.filter((path) => fieldRules.at(path).mayHide);
    return withDefaults({ ...without(given, hidden) }, { toInsert: given, ...marks });
  }
  if (!isPlainObject(given.$set)) return given;
  const isSaved = ([path]: [string, unknown]): boolean =>
    !defaults.includes(path) || fieldRules.at(path).maySaveDefault;
  return withDefaults({ ...given, $set: Object.fromEntries(Object.entries(given.$set).filter(isSaved)) }, marks);
}
