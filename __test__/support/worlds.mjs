// Random policies, payloads and awkward documents, over three collections.
import { Decimal128, Double, Long, ObjectId } from "mongodb";
import { setUp } from "./database.mjs";
import { extend } from "./extended-worlds.mjs";
import { EXTENDED, PLAIN } from "./random.mjs";

export const COLLECTIONS = ["a", "b", "c"];
/** Roles read only the first four of these. */
export const FIELDS = ["p", "q", "k", "d", "x", "y"];
export const FREE_FIELDS = ["x", "y"];
export const RULE_PATHS = ["p", "p", "q", "q", "k", "d", "d.p", "d.q", "p.p", "p.0", "d.0.p", "d.p.1", "q.p.q", "_id"];
export const KEY_PATHS = ["k", "k", "k", "_id", "_id", "d.p", "p"];

const OBJECT_ID = new ObjectId("0123456789abcdef01234567");
// prettier-ignore
const RARE = [
  3, -1, 1.5, NaN, "", "U", "U", "u\u0001", "$p", "1", true, false, Long.fromInt(1), new Double(2), Decimal128.fromString("1.0"),
  Decimal128.fromString("1.5"), new Date(0), new Date(5), OBJECT_ID, OBJECT_ID.toHexString(),
];

export const scalar = (r) => (r.chance(0.75) ? r.pick([0, 1, 1, 2, "u"]) : r.pick(RARE));

export function value(r, depth = 2) {
  if (depth === 0 || r.chance(0.55)) return r.chance(0.12) ? null : scalar(r);
  if (r.chance(0.6)) return r.many(0, 3, () => value(r, depth - 1));
  return Object.fromEntries(r.some(["0", "p", "q"], 0.6).map((key) => [key, value(r, depth - 1)]));
}

function documents(r) {
  const field = (name) => [name, value(r, { k: 1, d: 3 }[name] ?? 2)];
  return r.many(r.chance(0.05) ? 0 : 6, 14, (_id) => ({ _id, ...Object.fromEntries(r.some(FIELDS, 0.8).map(field)) }));
}

/** `operand` and `list` make what a test compares with. */
function filter(r, options, depth = 2) {
  const { paths, extra } = options;
  if (depth > 0 && r.chance(0.3)) {
    return { [r.pick(["$and", "$or", "$or", "$nor"])]: r.many(1, 3, () => filter(r, options, depth - 1)) };
  }
  if (extra && r.chance(0.12)) return extra();
  const condition = () => (r.chance(0.35) ? options.operand() : operators(r, options, depth));
  return Object.fromEntries(r.many(1, r.chance(0.2) ? 2 : 1, () => [r.pick(paths), condition()]));
}

/** Most random filters match little, which would leave most views and results empty. */
export function broadFilter(r, options) {
  const narrow = () => filter(r, options);
  return r.one(
    narrow,
    () => ({ $nor: [narrow()] }),
    () => ({ $or: [narrow(), narrow(), narrow()] }),
  );
}

export function operators(r, options, depth) {
  const { operand, list, inner = options, extraOperator } = options;
  const elementFilter = () => filter(r, { ...inner, paths: ["p", "q", "0", "p.q"], extra: undefined }, depth - 1);
  const one = () =>
    r.one(
      () => ({ [r.pick(["$eq", "$ne", "$ne"])]: operand() }),
      () => ({ [r.pick(["$gt", "$gte", "$lt", "$lte"])]: operand() }),
      // MongoDB 6.0 fails on `$elemMatch: { $all }` whenever it merges or splits the `$match` that has it.
      () => ({ [r.pick(["$in", "$in", "$nin", options.isOnElement ? "$in" : "$all"])]: list() }),
      () => ({ [r.pick(["$in", "$nin"])]: list() }),
      () => (r.chance(0.6) ? { $exists: r.chance(0.5) } : { $size: r.int(0, 2) }),
      () => (depth > 0 ? { $not: operators(r, options, depth - 1) } : { $exists: true }),
      () =>
        depth > 0
          ? { $elemMatch: r.chance(0.5) ? operators(r, { ...inner, isOnElement: true }, depth - 1) : elementFilter() }
          : { $ne: null },
      ...(extraOperator ? [extraOperator] : []),
    );
  return r.chance(0.15) ? { ...one(), ...one() } : one();
}

export function constants(r) {
  return {
    operand: () => value(r, r.chance(0.2) ? 2 : 0),
    list: () => r.many(0, r.chance(0.1) ? 40 : 4, () => value(r, r.chance(0.1) ? 1 : 0)),
  };
}

function expression(r, placeholder, depth = 1) {
  const field = () => `$${r.pick(RULE_PATHS)}`;
  const term = () => r.one(field, field, placeholder, () => r.pick([0, 1, "u", null, new Date(5), "$$NOW"]));
  const inner = () => expression(r, placeholder, depth - 1);
  if (depth > 0 && r.chance(0.3))
    return r.chance(0.3) ? { $not: [inner()] } : { [r.pick(["$and", "$or"])]: r.many(1, 2, inner) };
  if (r.chance(0.1)) return field();
  if (r.chance(0.25))
    return {
      $in: r.pick([
        [term(), field()],
        [field(), "%%user.list"],
        [field(), [0, "u", null]],
      ]),
    };
  return {
    [r.pick(["$eq", "$ne", "$gt", "$gte", "$lt", "$lte"])]: r.pick([
      [field(), term()],
      [term(), field()],
    ]),
  };
}

const literalOperator = (r) =>
  r.pick([
    { $regex: r.pick(["^u", "u$", /U/i, "1|p"]) },
    { $type: r.pick(["string", "number", "array", "object", "null", ["int", "date"]]) },
    {
      $mod: r.pick([
        [2, 0],
        [2, 1],
        [3, -1],
      ]),
    },
  ]);

function roleFilter(r, richness) {
  const inner = constants(r);
  const placeholder = () => r.pick(["%%user.one", "%%user.one", "%%user.two", "%%other.id"]);
  const operand = () => (r.chance(0.4) ? placeholder() : inner.operand());
  const list = () => (r.chance(0.4) ? "%%user.list" : r.many(0, 3, operand));
  const plain = () => r.one(placeholder, () => r.pick([0, 1, "u"]));
  const field = () => `$${r.pick(RULE_PATHS)}`;
  const extra = () =>
    r.one(
      () => ({ [r.pick(["$$eq", "$$ne"])]: [field(), r.one(plain, field, () => null)] }),
      () => ({
        [r.pick(["$$in", "$$nin"])]: r.pick([
          [field(), "%%user.list"],
          [plain(), field()],
          ["%%user.list", field()],
        ]),
      }),
      () => ({ [r.pick(["$$eq", "$$ne"])]: [placeholder(), r.chance(0.3) ? null : plain()] }),
      () => ({
        [r.pick(["$$in", "$$nin"])]: [
          r.one(plain, () => "%%user.list"),
          r.one(
            () => "%%user.list",
            () => r.many(0, 2, plain),
          ),
        ],
      }),
    );
  const options = { paths: RULE_PATHS, operand, list, inner, extra };
  if (!richness || r.chance(0.6)) return broadFilter(r, options);
  if (r.chance(0.6)) return { $expr: expression(r, placeholder) };
  const extraOperator = () => literalOperator(r);
  return r.chance(0.5) ? { [r.pick(RULE_PATHS)]: extraOperator() } : broadFilter(r, { ...options, extraOperator });
}

function relation(r, earlier, name, richness) {
  const targets = COLLECTIONS.filter((target) => earlier[target]?.access.length > 0);
  const isChain = targets.length > 0 && r.chance(0.35);
  const target = isChain ? r.pick(targets) : r.pick([...COLLECTIONS, name === "a" ? "b" : "a"]);
  const targetPath = r.pick(KEY_PATHS);
  const spelled =
    targetPath === "d.p" && r.chance(0.5)
      ? { targetFieldArrayPath: "d", targetField: "p" }
      : { targetField: targetPath };
  const config = { target, localField: r.pick(KEY_PATHS), ...spelled };
  if (!isChain || r.chance(0.3)) config.targetFilter = r.chance(0.1) ? {} : roleFilter(r, richness);
  if (isChain) config.targetRoles = r.many(1, 2, () => r.pick(earlier[target].access).role);
  if (!richness || r.chance(0.35)) return config;
  if (!isChain && r.chance(0.5))
    return { ...config, parentField: r.pick(["k", "p", "q", "d.p"].filter((path) => path !== targetPath)) };
  const count = r.pick([0, 2, 2, 2, 3]);
  const paths = () => r.many(count, count, () => r.pick(KEY_PATHS));
  const { targetFieldArrayPath: _, ...rest } = config;
  return { ...rest, localField: paths(), targetField: paths() };
}

const NESTED_PATHS = ["d.p", "d.p", "d.q", "d.p.q", "d.p.p", "p.p", "q.p", "q.p.q", "x.p", "x.q", "y.p"];

function roles(r, earlier, name, richness) {
  const relations = r.many(1, 3, () => relation(r, earlier, name, richness));
  const hides = r.chance(0.65);
  return r.many(r.chance(0.05) ? 0 : 1, 5, (index) => {
    const role = { role: `role${index}` };
    if (r.chance(0.6))
      role.collection = richness && r.chance(0.25) ? r.many(1, 3, () => r.pick(relations)) : r.pick(relations);
    if (r.chance(role.collection ? 0.3 : 0.93)) role.filter = roleFilter(r, richness);
    if (r.chance(0.15)) role.onUnknown = "apply";
    if (r.chance(0.14)) return { ...role, document: r.pick([0, 0, 4]) };
    if (!hides) return role;
    const flags = r.chance(0.2) ? 1 : 0;
    const named = r.some(FIELDS, flags || r.chance(0.1) ? 0.7 : 0.2);
    const nested = richness ? r.some(NESTED_PATHS, 0.2).map((path) => [path, r.int(0, 1)]) : [];
    const fields = Object.fromEntries([...named.map((field) => [field, flags]), ...nested]);
    return { ...role, document: 1 - flags, fields };
  });
}

/** A rich world has the rules that plain roles can do without, such as nested fields, trees and united roles. */
export function world(r, richness = PLAIN) {
  const config = {};
  for (const name of COLLECTIONS.toReversed())
    config[name] = {
      access: roles(r, config, name, richness),
      ...(richness && r.chance(0.45) && { combine: "union" }),
    };
  const known = () => (r.chance(0.15) ? null : r.pick([0, 1, 1, 2, "u", "$p", "%%user.two"]));
  // A long list crosses to the core in another form than a short one.
  const filler = r.chance(0.15) ? r.many(35, 35, (index) => 100 + index) : [];
  const payload = {
    user: { one: known(), two: known(), list: r.chance(0.1) ? null : [...r.many(0, 3, known), ...filler] },
    other: r.chance(0.3) ? null : { id: known() },
  };
  const data = Object.fromEntries(COLLECTIONS.map((name) => [name, documents(r)]));
  if (richness === EXTENDED) extend(r, { config, payload, data });
  if (setUp.hasTenants) addTenants(config, data);
  return { config, payload, data };
}

export const tenantOf = (_id) => (setUp.hasTenants ? { tenant: 1 + (_id % 3) } : {});

/** For a cluster that is sharded by tenant. It draws nothing, so each seed keeps its world. */
function addTenants(config, data) {
  for (const document of Object.values(data).flat()) Object.assign(document, tenantOf(document._id));
  for (const { access } of Object.values(config)) {
    for (const [index, role] of access.entries()) {
      if (role.document === 0 && !role.fields) continue;
      // Every role is to show the shard key, or none.
      if (role.deny) role.deny = { ...role.deny, document: role.deny.document & 4, delete: true };
      for (const pattern of ["*", "{%%user.key}"]) delete role.fields?.[pattern];
      role.fields = { ...role.fields, tenant: setUp.hidesTenants || role.document === 4 ? 0 : 1 };
      if (access.length % 2 && index % 3 < 2) role.filter = { $and: [role.filter ?? {}, { tenant: { $in: [1, 2] } }] };
    }
  }
}
