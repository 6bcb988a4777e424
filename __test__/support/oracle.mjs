// Builds a user's view from the documented rules and the server's plain `find`. It shares nothing with rolepipe.
import { EXACT } from "./database.mjs";

const NOTHING = { _id: { $exists: false } };
const UNKNOWN = { yes: NOTHING, no: NOTHING };

// A condition is two plain filters: where it is true, and where it is false. Elsewhere it is unknown.
const known = (filter) => ({ yes: filter, no: { $nor: [filter] } });
const settled = (truth) => (truth === null ? UNKNOWN : known(truth ? {} : NOTHING));
const not = ({ yes, no }) => ({ yes: no, no: yes });
const all = (parts) => ({
  yes: { $and: [{}, ...parts.map(({ yes }) => yes)] },
  no: { $or: [NOTHING, ...parts.map(({ no }) => no)] },
});
const any = (parts) => not(all(parts.map(not)));

const isPlaceholder = (value) => typeof value === "string" && value.startsWith("%%");
const isField = (value) => typeof value === "string" && value.startsWith("$");
const isOperators = (value) => value?.constructor === Object && Object.keys(value)[0]?.startsWith("$");

function conditionOf(filter, payload) {
  const lookUp = (path) =>
    path
      .slice(2)
      .split(".")
      .reduce((holder, key) => holder?.[key] ?? null, payload);
  // `undefined` stands for an unknown value.
  const resolve = (value) => (isPlaceholder(value) ? (lookUp(value) ?? undefined) : value);
  const members = (list) =>
    isPlaceholder(list) ? (lookUp(list) ?? [null]).map((item) => item ?? undefined) : list.map(resolve);
  const compare = (path, operator, value) => (value === undefined ? UNKNOWN : known({ [path]: { [operator]: value } }));

  function test(path, operator, operand) {
    const equalities = () => members(operand).map((member) => compare(path, "$eq", member));
    if (operator === "$in") return any(equalities());
    if (operator === "$nin") return not(any(equalities()));
    if (operator === "$all") return equalities().length === 0 ? settled(false) : all(equalities());
    if (operator === "$not") return not(field(path, operand));
    return compare(path, operator, resolve(operand));
  }

  function expression(given) {
    const term = (value) =>
      isField(value) ? value : resolve(value) === undefined ? undefined : { $literal: resolve(value) };
    const comparing = (operator, ...terms) =>
      terms.includes(undefined) ? UNKNOWN : known({ $expr: { [operator]: terms } });
    if (!isOperators(given)) return comparing("$and", term(given));
    const [[operator, operands]] = Object.entries(given);
    if (operator === "$and") return all(operands.map(expression));
    if (operator === "$or") return any(operands.map(expression));
    if (operator === "$not") return not(expression(operands[0]));
    const [left, right] = operands;
    if (operator !== "$in") return comparing(operator, term(left), term(right));
    if (isField(right)) return comparing("$in", term(left), { $cond: [{ $isArray: right }, right, []] });
    return any(members(right).map((one) => comparing("$eq", term(left), one === undefined ? one : { $literal: one })));
  }

  function field(path, condition) {
    const tests = Object.entries(isOperators(condition) ? condition : { $eq: condition });
    return all(tests.map(([operator, operand]) => test(path, operator, operand)));
  }

  function isEqual([left, right]) {
    if (right === null) return resolve(left) === undefined;
    return resolve(left) === undefined || resolve(right) === undefined ? null : resolve(left) === resolve(right);
  }

  function isMember([left, right]) {
    const lefts = Array.isArray(resolve(left)) ? members(left) : [resolve(left)];
    if (lefts.some((item) => item !== undefined && members(right).includes(item))) return true;
    return [...lefts, ...members(right)].includes(undefined) ? null : false;
  }

  /** One with a `"$field"`, by the server's own `$eq`. */
  function ofFields(operator, [left, right]) {
    const own = (value) =>
      isPlaceholder(value) && resolve(value) !== undefined ? { $literal: resolve(value) } : value;
    const among = (value, field) => {
      const list = { $cond: [{ $isArray: field }, field, []] };
      return value === undefined ? UNKNOWN : known({ $expr: { $in: [{ $literal: value }, list] } });
    };
    if (operator === "$eq") {
      const [a, b] = [left, right].map((value) =>
        isPlaceholder(value) && resolve(value) === undefined ? undefined : own(value),
      );
      return a === undefined || b === undefined ? UNKNOWN : known({ $expr: { $eq: [a, b] } });
    }
    if (isField(right))
      return any((Array.isArray(resolve(left)) ? members(left) : [resolve(left)]).map((one) => among(one, right)));
    const isItem = (one) =>
      one === undefined ? UNKNOWN : any([among(one, left), known({ $expr: { $eq: [left, { $literal: one }] } })]);
    return any(members(right).map(isItem));
  }

  function clause([key, value]) {
    const parts = () => value.map((part) => conditionOf(part, payload));
    const clauses = {
      $and: () => all(parts()),
      $or: () => any(parts()),
      $nor: () => not(any(parts())),
      $expr: () => expression(value),
      $$eq: () => settled(isEqual(value)),
      $$ne: () => not(settled(isEqual(value))),
      $$in: () => settled(isMember(value)),
      $$nin: () => not(settled(isMember(value))),
    };
    if (key.startsWith("$$") && value.some(isField)) {
      const positive = ofFields(key.endsWith("in") ? "$in" : "$eq", value);
      return key.startsWith("$$n") ? not(positive) : positive;
    }
    return clauses[key]?.() ?? field(key, value);
  }

  return all(Object.entries(filter ?? {}).map(clause));
}

/** Where a role's condition holds. */
function holding(filter, payload, onUnknown) {
  const { yes, no } = conditionOf(filter, payload);
  return onUnknown === "apply" ? { $nor: [no] } : yes;
}

function valuesAt(value, parts) {
  const items = Array.isArray(value) ? value : [value];
  if (parts.length === 0) return items.filter((item) => item !== undefined);
  return items
    .filter((item) => item?.constructor === Object)
    .flatMap((item) => valuesAt(item[parts[0]], parts.slice(1)));
}

const isKey = (value) => value !== null && !Array.isArray(value);
const keysAt = (document, path) => valuesAt(document, path.split(".")).filter(isKey);

const isBan = (role) => !role.delete && !allowsAny(role, 7);

/** What `rolesOf` gives is one role, or under `combine: "union"` stands for several. */
export const heldIn = (role) => role?.united ?? (role ? [role] : []);

function combined(roles, combine) {
  if (combine !== "union") return roles[0];
  return roles.find(isBan) ?? { role: roles[0].role, united: roles, delete: roles.some((role) => role.delete) };
}

export function oracle(db, config, payload) {
  const find = (name, filter) =>
    db
      .collection(name)
      .find(filter, { ...EXACT, hint: { $natural: 1 }, collation: { locale: "simple" } })
      .toArray();
  const cache = new Map();

  async function related(
    { target, targetFilter, targetField, targetFieldArrayPath, localField, targetRoles, parentField },
    onUnknown,
    isPassedOn,
  ) {
    let targets = await find(target, holding(targetFilter, payload, onUnknown));
    if (targetRoles) {
      // An unknown that is to make the relation hold must fail the roles that would take the target away.
      const opposite = onUnknown === "apply" ? "skip" : "apply";
      const passed = ({ role }) => (targetRoles.includes(role) ? onUnknown : opposite);
      const roles = await (isPassedOn ? rolesOf(target, passed) : rolesOf(target));
      targets = targets.filter(({ _id }) =>
        heldIn(roles.get(String(_id))).some(({ role }) => targetRoles.includes(role)),
      );
    }
    if (Array.isArray(localField)) {
      const sharing = (one) =>
        localField.map((local, index) => ({ [local]: { $in: keysAt(one, targetField[index]) } }));
      return { $or: [NOTHING, ...targets.map((one) => ({ $and: [{}, ...sharing(one)] }))] };
    }
    const key = [targetFieldArrayPath, targetField].filter(Boolean).join(".");
    const keys = () => [...new Set(targets.flatMap((document) => keysAt(document, key)))];
    const inherits = (one) =>
      valuesAt(one, key.split(".")).every(isKey) && !valuesAt(one, parentField.split(".")).some(Array.isArray);
    for (let count = 0; parentField && count < targets.length;) {
      count = targets.length;
      const children = await find(target, {
        [parentField]: { $in: keys() },
        _id: { $nin: targets.map(({ _id }) => _id) },
      });
      targets.push(...children.filter(inherits));
    }
    return { [localField]: { $in: keys() } };
  }

  /** The role of each document that has one, by its `_id` as text. `passed` gives an `onUnknown` in place of a role's own. */
  async function rolesOf(name, passed) {
    if (!passed && cache.has(name)) return cache.get(name);
    const held = new Map();
    for (const role of config[name].access.length > 0 ? config[name].access : [{}]) {
      const onUnknown = passed ? passed(role) : role.onUnknown;
      const conditions = [holding(role.filter, payload, onUnknown)];
      for (const relation of [role.collection ?? []].flat())
        conditions.push(await related(relation, onUnknown, passed || onUnknown === "apply"));
      for (const { _id } of await find(name, { $and: conditions }))
        held.set(String(_id), [...(held.get(String(_id)) ?? []), role]);
    }
    const roles = new Map([...held].map(([id, all]) => [id, combined(all, config[name].combine)]));
    if (!passed) cache.set(name, roles);
    return roles;
  }

  async function viewOf(name) {
    const roles = await rolesOf(name);
    return (await find(name, {})).map((document) => masked(document, roles.get(String(document._id)))).filter(Boolean);
  }

  return { rolesOf, viewOf };
}

/** `path` is a list of names, or a dotted one. The longest key of `fields` that it starts with decides. */
export function allows(role, flag, path = []) {
  if (role.united) return role.united.some((one) => allows(one, flag, path));
  const parts = typeof path === "string" ? path.split(".") : path;
  const keys = parts.map((_, end) => parts.slice(0, end + 1)).filter((key) => !key.some((part) => part.includes(".")));
  const given = keys.map((key) => role.fields?.[key.join(".")]).findLast((flags) => flags !== undefined);
  return ((given ?? role.document ?? 1) & flag) !== 0;
}

const namedBy = (role) => heldIn(role).flatMap(({ fields }) => Object.keys(fields ?? {}));

/** The keys of `fields` that lie inside the path. */
export const keysBelow = (role, path) => namedBy(role).filter((key) => key.startsWith(`${path}.`));

export const allowsAny = (role, flag) => [undefined, ...namedBy(role)].some((field) => allows(role, flag, field));

/** The value as it may be read, or none. */
function seen(value, role, path) {
  const isReadable = allows(role, 1, path);
  const hasShownPart = keysBelow(role, path.join(".")).some((key) => allows(role, 1, key));
  if (!isReadable && !hasShownPart) return [];
  if (Array.isArray(value)) return [value.flatMap((item) => seen(item, role, path))];
  if (value?.constructor !== Object) return isReadable ? [value] : [];
  return [seenFields(value, role, path)];
}

function seenFields(object, role, path) {
  const shown = ([name, value]) => (name === "_id" && path.length === 0 ? [value] : seen(value, role, [...path, name]));
  return Object.fromEntries(Object.entries(object).flatMap((field) => shown(field).map((value) => [field[0], value])));
}

/** The document as its role may read it, or nothing. */
export function masked(document, role) {
  return role && allowsAny(role, 1) ? seenFields(document, role, []) : undefined;
}
