// Random data that ann may not see, to go around the data that she may.
import { Decimal128, Long } from "mongodb";
import { setUp } from "./database.mjs";
import { MARKER } from "./exposure.mjs";

/** No role reads these. */
export const HIDDEN_FIELDS = ["secret", "notes"];

/** Values that a filter can guess without quoting the marker. */
export const GUESSES = [0, 1, "a", null, true];

export const hiddenText = (r) => `${MARKER}-${r.int(0, 999)}${"x".repeat(r.pick([0, 1, 30, 3000]))}`;

export const hiddenScalar = (r) =>
  r.one(
    () => hiddenText(r),
    () => hiddenText(r),
    () => r.pick(GUESSES),
    () => r.pick([2.5, Long.fromInt(1), Decimal128.fromString("1.0"), new Date(r.int(0, 9))]),
  );

export const hiddenValue = (r) =>
  r.one(
    () => hiddenScalar(r),
    () => hiddenScalar(r),
    () => r.many(0, 3, () => hiddenScalar(r)),
    () => ({ [r.pick(["a", hiddenText(r)])]: hiddenScalar(r) }),
  );

const hiddenFields = (r) => Object.fromEntries(r.some(HIDDEN_FIELDS, 0.75).map((name) => [name, hiddenValue(r)]));

function scattered(r, items, extras) {
  const all = [...items];
  for (const extra of extras) all.splice(r.int(0, all.length), 0, extra);
  return all;
}

/** The document with `fields` at random places among its own. */
export const withHidden = (r, document, fields = hiddenFields(r)) =>
  Object.fromEntries(scattered(r, Object.entries(document), Object.entries(fields)));

/** A document that no role gives to ann. Its `_id` sorts among hers, and is never one that she writes. */
function strangers(r, index) {
  const arrayOr = (other) => (r.chance(0.6) ? [hiddenText(r), 1] : other);
  return withHidden(r, {
    _id: index + 0.5,
    projectID: r.pick([2, false, null, [2, 3]]),
    uploaderID: "ben",
    name: r.pick(["a", "b", hiddenText(r)]),
    n: hiddenValue(r),
    tags: arrayOr("a"),
    rank: arrayOr(1),
    // Hers have none, and so stay in their order on one shard.
    ...(setUp.hasTenants && { tenant: 1 + (index % 2) }),
  });
}

/** The documents in their order, each with hidden fields, among hidden documents. */
export const amongHidden = (r, documents) =>
  scattered(
    r,
    documents.map((document) => withHidden(r, document)),
    r.many(0, 5, (index) => strangers(r, index)),
  );
