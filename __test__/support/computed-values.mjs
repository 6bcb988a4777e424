// For the oracle: what a role's `$expr` computes, by the server's own operator wherever the manual gives it a value.
const typeIn = (value, ...types) => ({ $in: [{ $type: value }, types] });
const both = (...$and) => ({ $and });
const either = (...$or) => ({ $or });
const isDate = (value) => typeIn(value, "date");
const isFinite = (value) => both({ $isNumber: value }, { $ne: [value, NaN] });
const isWhole = (value) => ({ $cond: [isFinite(value), { $eq: [{ $trunc: value }, value] }, false] });
const isArray = (value) => ({ $isArray: [value] });
const [A, B] = ["$$a", "$$b"];
const mix = (one, other) => both(typeIn(A, one), typeIn(B, other));
const areNumbers = both(isFinite(A), isFinite(B), { $not: either(mix("double", "decimal"), mix("decimal", "double")) });
const isHex = { $cond: [typeIn(A, "string"), { $regexMatch: { input: A, regex: /^[\da-f]{24}$/i } }, false] };
const startsAt = both(typeIn(A, "date", "objectId"), isWhole(B));

const TAKES = {
  $add: either(areNumbers, both(isDate(A), isWhole(B)), both(isWhole(A), isDate(B))),
  $subtract: either(areNumbers, both(isDate(A), either(isWhole(B), isDate(B)))),
  $dateAdd: startsAt,
  $dateSubtract: startsAt,
  $size: isArray(A),
  $setIsSubset: both(isArray(A), isArray(B)),
  $setIntersection: both(isArray(A), isArray(B)),
  $toString: either(typeIn(A, "string", "objectId", "bool", "date"), isWhole(A)),
  $toObjectId: either(typeIn(A, "objectId"), isHex),
};

const operatorOf = (term) => (term?.constructor === Object ? Object.keys(term)[0] : undefined);
export const isComputed = (term) => operatorOf(term) === "$ifNull" || operatorOf(term) in TAKES;

/** `$ifNull` of a field has a value for every document. */
export const mayBeUnknown = (term) => (term?.$ifNull ? mayBeUnknown(term.$ifNull[0]) : isComputed(term));

/** Null where it is unknown. `plain` gives the expression of any other term. */
export function computedValue(term, plain) {
  if (!isComputed(term)) return plain(term);
  const [[operator, given]] = Object.entries(term);
  const [a, b = null] = (given.unit ? [given.startDate, given.amount] : [given].flat()).map((one) =>
    computedValue(one, plain),
  );
  if (operator === "$ifNull") return mayBeUnknown(term) ? a : { $ifNull: [a, b] };
  if (operator.startsWith("$set") && typeof given[1] === "string" && given[1].startsWith("%%"))
    if (b.$literal?.includes(null)) return null;
  const onText = { $toString: { $cond: [{ $isNumber: A }, { $toLong: A }, A] } };
  const operands = given.unit ? { startDate: A, unit: given.unit, amount: B } : Array.isArray(given) ? [A, B] : A;
  const value = operator === "$toString" ? onText : { [operator]: operands };
  return { $let: { vars: { a, b }, in: { $cond: [TAKES[operator], value, null] } } };
}

const kindOf = (value) => ({
  $cond: [{ $isNumber: value }, { $cond: [{ $eq: [value, NaN] }, "NaN", "number"] }, { $type: value }],
});

export const isPresent = (value) => ({ $not: typeIn(value, "null", "missing") });
export const areComparable = (a, b) => both(isPresent(a), { $eq: [kindOf(a), kindOf(b)] });
