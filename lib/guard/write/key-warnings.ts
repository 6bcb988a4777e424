// Without `strict`, an array may land at a key path. The process is told, once for each collection and path.

import { cached } from "../../cached";
import type { Rules } from "../../core";
import { warn } from "../../errors";
import type { KeyValues } from "../../core/protocol";

/** For each key path at which a single value has been seen: whether the warning has been given. */
const seen = new WeakMap<Rules, Map<string, boolean>>();

/** A path that has only ever had arrays, such as `members`, is meant to. */
export function warnOfArrays(rules: Rules, { single, array }: KeyValues): void {
  if (single.length + array.length === 0 || !rules.warnsOfArrays) return;
  const paths = cached(seen, rules, () => new Map());
  for (const path of single) if (!paths.has(path)) paths.set(path, false);
  for (const path of array.filter((one) => paths.get(one) === false)) {
    paths.set(path, true);
    const message =
      `${rules.name}: a write gives "${path}" an array, where a single value was. That field decides access, and an ` +
      "array matches by any element, so its writer can give the document to others. Compile with strict: true to refuse " +
      "this, or name the path in the collection's arrays if it is meant: see docs/keys.md";
    warn("ARRAY_AT_KEY", message);
  }
}
