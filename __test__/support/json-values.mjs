// What a request body can hold. Values are made as text, since only JSON.parse makes `__proto__` an own key.

// prettier-ignore
const AWKWARD_KEYS = [
  "_bsontype", "_bsontype", "__proto__", "constructor", "prototype", "toBSON", "toJSON", "toString", "hasOwnProperty",
  "then", "length", "0", "2", "10", "01", "-1", "4294967295", "", "a.b", ".", "$ref", "$id", "$db", "$x", "é", "a\0b",
  "\ud800",
];

// prettier-ignore
const SCALARS = [
  "null", "true", "false", "0", "-0", "1", "-7", "1.5", "2147483648", "9007199254740993", "1e21", "1e999", "-1e999",
  "5e-324", '""', '"x"', '"$by"', '"%%user.id"', '"ObjectId"', '"Long"', '"a\\u0000b"', '"\\ufeffx"', '"\\ud83d\\ude00"',
  '"\\udc00"',
];

const LOOKALIKES = [
  '{"$oid":"0123456789abcdef01234567"}',
  '{"$date":"2020-01-01T00:00:00Z"}',
  '{"$numberLong":"5"}',
  '{"$numberDouble":"NaN"}',
  '{"$binary":{"base64":"AA==","subType":"00"}}',
  '{"$regularExpression":{"pattern":"a","options":""}}',
  '{"$undefined":true}',
  '{"_bsontype":"ObjectId","id":"0123456789ab"}',
  '{"_bsontype":"Long","low":1,"high":0}',
  '{"type":"Buffer","data":[1,2]}',
  '{"0":"a","length":1}',
];

const key = (r, awkwardness) => JSON.stringify(r.pick(r.chance(awkwardness) ? AWKWARD_KEYS : ["a", "b", "c"]));
const members = (r, fewest, awkwardness, depth) => r.many(fewest, 2, () => `${key(r, awkwardness)}:${text(r, depth)}`);

/** The driver reads this as a DBRef, and splits a dotted `$ref` in two. */
function reference(r, depth) {
  const parts = [`"$ref":${r.pick(['"things"', '"other.things"'])}`, `"$id":${text(r, depth)}`];
  return `{${[...parts, ...r.some(['"$db":"other"'], 0.3), ...members(r, 0, 0.2, depth)]}}`;
}

function text(r, depth) {
  if (depth === 0) return r.pick(SCALARS);
  const object = () => `{${members(r, 0, 0.6, depth - 1)}}`;
  return r.one(
    object,
    object,
    object,
    () => r.pick(SCALARS),
    () => r.pick(LOOKALIKES),
    () => reference(r, depth - 1),
    () => `[${r.many(0, 2, () => text(r, depth - 1))}]`,
  );
}

/** The text of an object with at least one field. */
export const jsonObject = (r) => (r.chance(0.05) ? reference(r, 1) : `{${members(r, 1, 0.25, r.int(1, 3))}}`);
