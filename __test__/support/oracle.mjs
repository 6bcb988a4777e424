// Builds a user's view from the documented rules and the server's plain `find`. It shares nothing with rolepipe.
import { areComparable, computedValue, isComputed, isPresent, mayBeUnknown } from "./computed-values.mjs";
import { EXACT } from "./database.mjs";
import { isStrict } from "./extended-worlds.mjs";
import { combined, heldIn, masked, takesAway, withKeys } from "./grants.mjs";

export * from "./grants.mjs";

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

const isOuter = (value) => typeof value === "string" && /^\$\$(DOC|OLD)\./.test(value);
const OPPOSITE_BITS = {
  $bitsAllSet: "$bitsAnyClear",
  $bitsAnyClear: "$bitsAllSet",
  $bitsAnySet: "$bitsAllClear",
  $bitsAllClear: "$bitsAnySet",
};

/** With `differ`, a document's unknown is to come out the other way than the payload's, so it stands as both true and false. */
function conditionOf(filter, context) {
  const { payload, outer, differ, strict } = context;
  const lookUp = (path) =>
    path
      .slice(2)
      .split(".")
      .reduce((holder, key) => holder?.[key] ?? null, payload);
  function ifKnown(isKnown, condition) {
    const [yes, no] = [condition.yes, condition.no].map((filter) => ({ $and: [isKnown, filter] }));
    return differ ? { yes: { $nor: [no] }, no: { $nor: [yes] } } : { yes, no };
  }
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
    if (operator in OPPOSITE_BITS) return bits(path, operator, resolve(operand));
    return compare(path, operator, resolve(operand));
  }

  function bits(path, operator, mask) {
    if (!Array.isArray(mask) && !Number.isInteger(mask)) return ifKnown(NOTHING, UNKNOWN);
    const [holds, fails] = [operator, OPPOSITE_BITS[operator]].map((one) => ({ [path]: { [one]: mask } }));
    return ifKnown({ $or: [holds, fails], [path]: { $not: { $type: "decimal" } } }, known(holds));
  }

  /** A comparison with a computed value, or with a field of the other document. */
  function typed(operator, operands) {
    const ofOuter = (path) => {
      const $literal = Object.fromEntries(Object.entries(outer).filter(([name]) => name === path.split(".")[1]));
      return { $let: { vars: { outer: { $literal } }, in: path.replace(/\w+/, "outer") } };
    };
    const plain = (term) =>
      isOuter(term) ? ofOuter(term) : isField(term) ? term : { $literal: resolve(term) ?? null };
    const values = operands.map((term) => computedValue(term, plain));
    const hasNull = operands.some((term) => resolve(term) === undefined);
    const condition = hasNull ? UNKNOWN : known({ $expr: { [operator]: values } });
    if (/^\$[gl]t/.test(operator)) return ifKnown({ $expr: areComparable(...values) }, condition);
    const unsure = values.filter((_, side) => mayBeUnknown(operands[side]));
    return unsure.length > 0 ? ifKnown({ $expr: { $and: unsure.map(isPresent) } }, condition) : condition;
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
    if (isComputed(given)) return typed("$and", [given]);
    if (operands.some((one) => isComputed(one) || isOuter(one))) return typed(operator, operands);
    const [left, right] = operands;
    if (operator !== "$in") return comparing(operator, term(left), term(right));
    if (isField(right)) return comparing("$in", term(left), { $cond: [{ $isArray: right }, right, []] });
    return any(members(right).map((one) => comparing("$eq", term(left), one === undefined ? one : { $literal: one })));
  }

  function keyed([written, placeholder], path, condition) {
    const key = lookUp(placeholder);
    if (key === null) return UNKNOWN;
    const [holder, filled] = [path.split(`.${written}`), field(path.replace(written, key), condition)];
    const mayBePosition = holder.length > 1 && /^\d+$/.test(key);
    return mayBePosition ? ifKnown({ [holder[0]]: { $not: { $type: "array" } } }, filled) : filled;
  }

  function field(path, condition) {
    const key = /\{(%%.*?)\}/.exec(path);
    if (key && strict) return keyed(key, path, condition);
    if (key) {
      // It is known only where it agrees with the key as literal text, which no document has.
      const sure = conditionOf({ [path]: condition }, { ...context, strict: true, differ: false });
      const asText = field("none", condition);
      return ifKnown({ $or: [{ $and: [sure.yes, asText.yes] }, { $and: [sure.no, asText.no] }] }, sure);
    }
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
    const parts = () => value.map((part) => conditionOf(part, context));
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

/** Where a role's condition holds, if the unknowns of the payload and of the document do as told. */
function holding(filter, { inPayload, inDocument }, context) {
  const { yes, no } = conditionOf(filter, { ...context, differ: Boolean(inPayload) !== Boolean(inDocument) });
  return inPayload ? { $nor: [no] } : yes;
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

export function oracle(db, config, payload) {
  const find = (name, filter) =>
    db
      .collection(name)
      .find(filter, { ...EXACT, hint: { $natural: 1 }, collation: { locale: "simple" } })
      .toArray();
  const [cache, strict] = [new Map(), isStrict(config)];

  /** Where some target qualifies. */
  async function linked(relation, unknowns, outer) {
    const { target, targetFilter, targetField, targetFieldArrayPath, localField, targetRoles, parentField } = relation;
    let targets = await find(target, holding(targetFilter, unknowns, { payload, strict, outer }));
    if (targetRoles) {
      // An unknown that is to make the relation hold must fail the roles that would take the target away.
      const turned = (holds, { role }) => (holds === undefined ? holds : holds === targetRoles.includes(role));
      const passed = (role) => ({
        inPayload: turned(unknowns.inPayload, role),
        inDocument: turned(unknowns.inDocument, role),
      });
      const roles = await heldBy(target, passed);
      const accepted = (held = []) => heldIn(combined(held, config[target].combine)).some(isNamed);
      const isNamed = ({ role }) => targetRoles.includes(role);
      targets = targets.filter(({ _id }) => accepted(roles.get(String(_id))));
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

  async function related(name, relation, unknowns) {
    const { absent, localField, targetFilter } = relation;
    // A target that might qualify leaves an absence unknown.
    const ofTargets = absent ? { inPayload: !unknowns.inDocument, inDocument: !unknowns.inDocument } : unknowns;
    const forEach = async (outer) => {
      const found = await find(name, { $and: [{ _id: outer._id }, await linked(relation, ofTargets, outer)] });
      return found.length > 0 ? { _id: outer._id } : NOTHING;
    };
    const some = JSON.stringify(targetFilter ?? {}).includes("$$DOC")
      ? { $or: [NOTHING, ...(await Promise.all((await find(name, {})).map(forEach)))] }
      : await linked(relation, ofTargets);
    if (!absent) return some;
    const needed = unknowns.inDocument ? [] : [localField].flat().map((path) => ({ [path]: { $ne: null } }));
    return { $and: [{ $nor: [some] }, ...needed] };
  }

  /** The roles that hold for each document, by its `_id` as text. `passed` gives what unknowns do, in place of a role's own way. */
  async function heldBy(name, passed) {
    const held = new Map();
    for (const written of config[name].access.length > 0 ? config[name].access : [{}]) {
      const [role, given] = [withKeys(written, payload, strict), passed(written)];
      // Only "apply" is passed down a chain.
      const inPayload = given.inPayload ?? (role.onUnknown === "apply" || undefined);
      const unknowns = { inPayload, inDocument: given.inDocument ?? takesAway(role) };
      const conditions = [holding(role.filter, unknowns, { payload, strict, outer: role.old })];
      for (const relation of [role.collection ?? []].flat()) conditions.push(await related(name, relation, unknowns));
      for (const { _id } of await find(name, { $and: conditions }))
        held.set(String(_id), [...(held.get(String(_id)) ?? []), role]);
    }
    return held;
  }

  /** The role of each document that has one, by its `_id` as text. */
  async function rolesOf(name) {
    if (cache.has(name)) return cache.get(name);
    const [held, possible] = [await heldBy(name, () => ({})), await heldBy(name, () => ({ inDocument: true }))];
    cache.set(name, new Map([...held].map(([id, all]) => [id, combined(all, config[name].combine, possible.get(id))])));
    return cache.get(name);
  }

  async function viewOf(name) {
    const roles = await rolesOf(name);
    return (await find(name, {})).map((document) => masked(document, roles.get(String(document._id)))).filter(Boolean);
  }

  return { rolesOf, viewOf };
}
