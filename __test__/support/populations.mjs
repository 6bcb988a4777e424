// Random worlds with many users, whose roles use the payload in every place that it can stand.
import { MaxKey, MinKey } from "mongodb";
import { keyOf } from "./extended-worlds.mjs";
import { broadFilter, constants, RULE_PATHS, scalar, value, world } from "./worlds.mjs";

const SINGLES = ["%%user.one", "%%user.one", "%%user.two", "%%other.id"];
const ORDERS = ["$gt", "$gte", "$lt", "$lte"];

function payloadFilter(r) {
  const plain = constants(r);
  const single = () => r.pick(SINGLES);
  const field = () => `$${r.pick(RULE_PATHS)}`;
  const around = (inner) => r.pick([[inner()], [inner(), scalar(r)], { p: inner() }, { p: inner(), q: single() }]);
  const operand = () => r.one(single, single, single, () => around(single), plain.operand);
  const list = () => (r.chance(0.5) ? r.pick(["%%user.list", "%%user.more"]) : r.many(0, 3, operand));
  const term = () =>
    r.one(
      field,
      single,
      single,
      () => around(() => r.one(field, single)),
      () => r.pick([1, "u", null]),
    );
  const extra = () =>
    r.one(
      () => ({ [r.pick(["$$eq", "$$ne"])]: [term(), term()] }),
      () => ({ [r.pick(["$$in", "$$nin"])]: [r.one(term, list), r.one(list, list, field)] }),
      () => ({ $expr: { [r.pick(["$eq", ...ORDERS])]: [term(), term()] } }),
      () => ({
        $expr: {
          $in: [
            term(),
            r.one(
              field,
              () => "%%user.list",
              () => [term(), term()],
            ),
          ],
        },
      }),
      () => ({ $expr: { $and: [r.one(single, term)] } }),
      () => ({
        [r.pick(["p", "q", "d"])]: {
          $elemMatch: { $or: [{ p: single() }, { $$ne: [single(), r.one(single, field)] }] },
        },
      }),
    );
  const extraOperator = () => r.pick([{ $size: "%%user.count" }, { $exists: "%%user.flag" }, { $all: "%%user.list" }]);
  return r.chance(0.3) ? extra() : broadFilter(r, { paths: RULE_PATHS, operand, list, extra, extraOperator });
}

/** Every document has a field that no role names, so a role that may update "some field" lists one. */
export function populatedWorld(r, richness, hasPayloadFilters = true) {
  const { config, data } = world(r, richness);
  for (const role of Object.values(config).flatMap(({ access }) => access)) {
    if (hasPayloadFilters && role.filter && r.chance(0.4)) role.filter = payloadFilter(r);
    for (const relation of [role.collection ?? []].flat())
      if (hasPayloadFilters && relation.targetFilter && r.chance(0.3)) relation.targetFilter = payloadFilter(r);
    if (role.document === 0 && !role.fields) continue;
    if (r.chance(0.35)) role.document = (role.document ?? 1) | 4;
    if (r.chance(0.2)) role.fields = { ...role.fields, [r.pick(["x", "d.p"])]: r.pick([4, 5]) };
    if (r.chance(0.4)) role.delete = true;
  }
  for (const document of Object.values(data).flat()) document.free = 1;
  return { config, data };
}

/** With `isUsable` false, a few are payloads that a guard refuses. */
export function payloadOf(r, isUsable = true) {
  const orNull = (make) => (r.chance(0.12) ? null : make());
  const single = () =>
    orNull(() => (r.chance(0.8) ? scalar(r) : r.chance(0.9) ? value(r) : r.pick([new MinKey(), new MaxKey()])));
  const unless = (make, ...wrong) => orNull(() => (!isUsable && r.chance(0.04) ? r.pick(wrong) : make()));
  const list = () => unless(() => r.many(0, 3, single), "u", 1, [/u/]);
  const [count, flag] = [unless(() => r.int(0, 2), -1, 1.5, "1", [1]), unless(() => r.chance(0.5), 1, [true])];
  const key = unless(() => keyOf(r), "p.q", "", "$p", 1.5, ["p"]);
  return {
    user: { one: unless(single, /u/), two: single(), list: list(), more: list(), count, flag, key },
    other: orNull(() => ({ id: single() })),
  };
}

const NAMES = ["one", "two", "list", "more", "count", "flag", "key"];
const mapping = (prefix) => Object.fromEntries(NAMES.map((name) => [`user.${name}`, prefix + name]));
const sparse = (r, fields) =>
  Object.fromEntries(Object.entries(fields).filter(([, one]) => one !== null || r.chance(0.5)));

/** Ways to store a payload as a user, each with the `payload` option that reads it. */
export const STORAGES = [
  {
    paths: { ...mapping(""), "other.id": "id" },
    store: (r, { user, other }) => sparse(r, { ...user, id: other?.id ?? null }),
  },
  {
    paths: { ...mapping("profile."), "other.id": "other.id" },
    store: (r, { user, other }) => sparse(r, { profile: sparse(r, user), other }),
  },
  {
    // A path through an array of objects gives a list.
    paths: { ...mapping(""), "user.one": "ones.v", "user.list": "teams.id", "other.id": "other.id" },
    store: (r, { user: { one, list, ...user }, other }) => {
      const spread = (all, key) => (Array.isArray(all) ? all.map((item) => ({ [key]: item })) : { [key]: all });
      return { ...user, ones: spread(one, "v"), teams: spread(list, "id"), other };
    },
  },
];
