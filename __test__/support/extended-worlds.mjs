// Adds to a random world the rules under which a single document can be unknown, keys of maps, and `deny`.
import { Binary, ObjectId } from "mongodb";
import { compile } from "rolepipe";

const PATHS = ["p", "p", "q", "q", "k", "k", "d.p", "_id"];
const ORDERS = ["$gt", "$gte", "$lt", "$lte"];
const KEY = "{%%user.key}";
const PATTERNS = ["d.*", "d.*.p", "*.p", "x.*", "x.*", `d.${KEY}`, `x.${KEY}`, `d.${KEY}.q`, `d.*.${KEY}`, KEY, "*"];
const ID = new ObjectId("0123456789abcdef01234567");
const VALUES = [new Date(0), new Date(5), new Date(7), ID, ID.toHexString(), "1", 3, 6, new Binary([5]), [1], [1, "u"]];
// prettier-ignore
const WARNINGS = [
  "SHADOWED_ROLE", "ROLE_ESCALATION", "WRITABLE_TARGET_FIELD", "EMPTY_TARGET_FILTER", "LITERAL_TEXT", "FOREIGN_SYNTAX",
  "UNKNOWN_LIFTS_ROLE", "TRANSFERABLE_KEY", "ARRAY_AT_KEY", "UNKNOWN_TARGET",
];

/** A world that asks for no warnings is compiled under `strict`, where a key can grant. */
export const isStrict = (config) => Object.values(config).some(({ lint }) => lint);

export const compileWorld = (config, options) => compile(config, { ...options, strict: isStrict(config) });

export const keyOf = (r) => r.pick(["p", "p", "q", "q", "0", 0, "k", null]);

const field = (r) => `$${r.pick(PATHS)}`;

function computed(r, depth = 1) {
  const inner = () => (depth > 0 && r.chance(0.2) ? computed(r, depth - 1) : field(r));
  const amount = () => r.pick([1, 1, -1, 2, "%%user.one", field(r)]);
  const list = () => r.pick(["%%user.list", [0, 1, "u"], [1], field(r)]);
  return r.one(
    () => ({ [r.pick(["$add", "$subtract"])]: [inner(), amount()] }),
    () => ({ [r.pick(["$add", "$subtract"])]: [amount(), inner()] }),
    () => ({
      [r.pick(["$dateAdd", "$dateSubtract"])]: {
        startDate: inner(),
        unit: r.pick(["millisecond", "day", "month"]),
        amount: amount(),
      },
    }),
    () => ({ $size: r.chance(0.5) ? field(r) : { $setIntersection: [field(r), list()] } }),
    () => ({ $ifNull: [inner(), r.pick([0, 1, "u"])] }),
    () => ({ [r.pick(["$toString", "$toString", "$toObjectId"])]: inner() }),
  );
}

function condition(r) {
  const other = () => r.pick([0, 1, 1, 2, "1", "u", null, new Date(5), ID, "%%user.two", field(r), computed(r)]);
  const bits = () => r.pick(["$bitsAllSet", "$bitsAnySet", "$bitsAllClear", "$bitsAnyClear"]);
  const keyed = () => ({ [r.pick([`d.${KEY}`, `p.${KEY}`, KEY])]: r.pick([1, { $ne: 1 }, { $exists: true }, null]) });
  const one = () =>
    r.one(
      () => ({ $expr: { [r.pick(["$eq", "$ne", ...ORDERS])]: [computed(r), other()] } }),
      () => ({ $expr: { [r.pick(["$ne", ...ORDERS])]: [r.pick([0, 1, 2]), computed(r)] } }),
      () => ({ $expr: { $setIsSubset: [field(r), r.pick(["%%user.list", [0, 1, 2, "u"], field(r)])] } }),
      () => ({ [r.pick(PATHS)]: { [bits()]: r.pick([1, 2, 3, [0], [1, 70], "%%user.one"]) } }),
      keyed,
      keyed,
    );
  return r.one(
    one,
    one,
    () => ({ $nor: [one()] }),
    () => ({ $or: [one(), one()] }),
  );
}

const joined = (r, filter, added) => (filter ? { [r.pick(["$and", "$or"])]: [filter, added] } : added);

function extendRelation(r, relation) {
  const isSingle = !Array.isArray(relation.localField) && relation.targetField !== "q";
  if (relation.targetFilter && r.chance(0.2)) relation.targetFilter = joined(r, relation.targetFilter, condition(r));
  if (relation.targetRoles) return isSingle && r.chance(0.35) && (relation.parentField = "q");
  if (r.chance(0.3)) relation.absent = true;
  if (relation.parentField || r.chance(0.55)) return;
  const outer = () => `$$DOC.${r.pick(PATHS)}`;
  const terms = [field(r), r.chance(0.2) ? { $add: [outer(), 1] } : outer()];
  const $expr = { [r.pick(["$eq", "$ne", ...ORDERS, ...ORDERS])]: r.chance(0.5) ? terms : terms.reverse() };
  const added = r.chance(0.2) ? { $nor: [{ $expr }] } : { $expr };
  relation.targetFilter = r.chance(0.3) ? added : joined(r, relation.targetFilter, added);
}

function denial(r) {
  const paths = r.some(["x", "y", "k", "d", "d.p", "x.p", "d.*", `x.${KEY}`, "d.*.q"], 0.3);
  const fields = Object.fromEntries(paths.map((path) => [path, r.pick([1, 1, 4, 7])]));
  return { fields, ...(r.chance(0.3) && { document: r.pick([1, 4]) }), delete: paths.length === 0 || r.chance(0.3) };
}

export function extend(r, { config, payload, data }) {
  if (r.chance(0.7))
    for (const rules of Object.values(config))
      Object.assign(rules, { lint: { ignore: WARNINGS }, arrays: ["*", "*.*", "*.*.*", "*.*.*.*"] });
  payload.user.key = keyOf(r);
  const roles = Object.values(config).flatMap(({ access }) => access);
  for (const relation of new Set(roles.flatMap((role) => role.collection ?? []))) extendRelation(r, relation);
  for (const { access, combine } of Object.values(config)) {
    for (const role of access) {
      if (r.chance(0.4)) role.filter = joined(r, r.chance(0.5) && role.filter, condition(r));
      if (role.fields && r.chance(0.6)) for (const path of r.some(PATTERNS, 0.15)) role.fields[path] = r.int(0, 1);
      if (combine !== "union" || r.chance(0.65)) continue;
      Object.assign(role, { deny: denial(r), document: role.document ?? 0 });
    }
  }
  for (const document of Object.values(data).flat())
    for (const name of r.some(["p", "q"], 0.2)) document[name] = r.pick(VALUES);
}
