// Replacements that differ from the stored document in ways that a comparison by value misses.
import { Double } from "mongodb";
import { body, FIVES, KEY, shuffled, value } from "./values.mjs";

export function replacementCase(r) {
  const old = { ...body(r), n: r.pick(FIVES), meta: { q: r.pick(FIVES), p: [r.pick(FIVES)] } };
  const change = r.one(
    () => old,
    () => body(r),
    () => KEY,
    () => ({ ...old, n: r.pick(FIVES) }),
    () => ({ ...old, meta: { ...old.meta, p: [r.pick(FIVES)] } }),
    () => ({ ...old, meta: { p: old.meta.p, q: old.meta.q } }),
    () => Object.fromEntries(shuffled(r, Object.entries(old))),
    () => ({ ...old, z: value(r), c: value(r) }),
    () => new Map([...Object.entries(old), ["10", 1], ["2", 1]]),
    () => ({ ...old, [r.pick(["p.q", ""])]: 1 }),
    () => ({ ...old, _id: r.pick([1, 1, new Double(1), 2, null]) }),
  );
  return { documents: [{ _id: 1, ...old }], method: "replaceOne", filter: { _id: 1 }, change };
}
