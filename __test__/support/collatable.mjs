// Takes out of a random config the comparisons that the manual says are refused under a collation.
const ORDERS = ["$gt", "$gte", "$lt", "$lte"];
const LOGIC = ["$and", "$or", "$nor"];

const isObject = (value) => value?.constructor === Object;
const hasParts = (value) => isObject(value) || Array.isArray(value);
const holdsText = (value) => (hasParts(value) ? Object.values(value).some(holdsText) : typeof value === "string");
const firstKey = (value) => (isObject(value) ? (Object.keys(value)[0] ?? "") : "");
const mapped = (object, map) =>
  Object.fromEntries(Object.entries(object).map(([key, value]) => [key, map(key, value)]));

const operand = (value) => (hasParts(value) && holdsText(value) ? 1 : value);

function expression(given) {
  if (Array.isArray(given)) return given.map(expression);
  const operator = firstKey(given);
  if (operator && !operator.startsWith("$")) return given;
  return operator ? { [ORDERS.includes(operator) ? "$ne" : operator]: expression(given[operator]) } : given;
}

function condition(given) {
  if (!firstKey(given).startsWith("$")) return operand(given);
  return mapped(given, (operator, value) => {
    if (ORDERS.includes(operator)) return holdsText(value) ? 1 : value;
    if (operator === "$eq" || operator === "$ne") return operand(value);
    if (operator === "$not") return condition(value);
    if (operator !== "$elemMatch") return Array.isArray(value) ? value.map(operand) : value;
    return firstKey(value).startsWith("$") && !LOGIC.includes(firstKey(value)) ? condition(value) : filter(value);
  });
}

function filter(given) {
  return mapped(given, (key, value) => {
    if (LOGIC.includes(key)) return value.map(filter);
    if (key === "$expr") return expression(value);
    return key.startsWith("$$") ? value : condition(value);
  });
}

export function makeCollatable(config) {
  for (const role of Object.values(config).flatMap(({ access }) => access)) {
    role.filter &&= filter(role.filter);
    for (const relation of [role.collection ?? []].flat()) relation.targetFilter &&= filter(relation.targetFilter);
  }
}
