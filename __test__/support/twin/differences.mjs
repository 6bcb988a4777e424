// How a guarded write may differ from the driver's, and how it did.
import { inspect, isDeepStrictEqual } from "node:util";
import { BSON } from "mongodb";

/** The answers that are allowed beside the driver's. Nothing may be written with them. */
function isStatedAnswer({ flaw, isInTransaction }, driver, guarded) {
  // In the caller's transaction, an update that cannot be applied is refused before it can end that.
  const isRefusedEarly = flaw === "malformed" || flaw === "leadingZeros" || (isInTransaction && driver.error);
  return isRefusedEarly && guarded.answer === "QueryError INVALID_QUERY";
}

/** One document has no array to pull from, and another no object on the path. Either may be met first. */
function failsOnAnother({ method, documents }, driver, guarded) {
  const answers = [driver.answer, guarded.answer].sort().join();
  const isInOrder = documents.every(({ _id }, index) => index === 0 || documents[index - 1]._id < _id);
  return method === "updateMany" && !isInOrder && answers === "MongoServerError 2,MongoServerError 28";
}

function allowedContents({ method }, driver) {
  if (!driver.error) return [driver.after];
  if (method === "bulkWrite") return [driver.after];
  // The server stops part-way through many documents. A check that meets the failure first writes none of them.
  if (method === "updateMany") return [driver.after, driver.before];
  // This holds even where the driver writes, and only then fails on the projection.
  return [driver.before];
}

/** A schema may be shown a value as it was given or as the client reads it, so both are compared as read. */
function schemaSawAll({ before }, guarded) {
  const asRead = (bytes) => BSON.deserialize(bytes);
  const known = [...(guarded.before ?? before).raw, ...guarded.seen.map((one) => BSON.serialize(one))].map(asRead);
  return guarded.after.raw.map(asRead).every((stored) => known.some((one) => isDeepStrictEqual(one, stored)));
}

/** A few words for the kind of difference, or nothing if there is none. */
export function differenceOf(write, driver, guarded) {
  const stores = (contents) => contents.bytes === guarded.after.bytes;
  if (guarded.answer !== driver.answer) {
    if (isStatedAnswer(write, driver, guarded) || failsOnAnother(write, driver, guarded))
      return stores(driver.before) ? undefined : "a refused write is stored";
    const [wanted, actual] = [driver, guarded].map(({ error, answer }) => (error ? answer : "success"));
    if (wanted !== actual) return `${actual} in place of ${wanted}`;
  }
  if (!allowedContents(write, driver).some(stores)) {
    if (driver.error) return "a failed write is stored";
    const [wanted, actual] = [driver, guarded].map(({ after }) => after.raw.map(withoutOrder));
    return isDeepStrictEqual(wanted, actual) ? "fields are stored in another order" : "other values are stored";
  }
  // The server counts any replacement without `_id` as a change, even where the bytes stay the same.
  if (guarded.result?.modifiedCount !== driver.result?.modifiedCount) return "another modifiedCount";
  if (guarded.answer !== driver.answer) return "another result";
  if (guarded.seen && !schemaSawAll(driver, guarded)) return "the schema did not see what is stored";
  return undefined;
}

/** On a cluster, a write may do as the driver does there. Where that fails, so may it, and then it writes nothing. */
export function isAsOnShards(write, drivers, guardeds) {
  const [{ error, before }, guarded] = [drivers[0], guardeds[0]];
  if (error && guarded.error && guarded.after.bytes === before.bytes) return true;
  return drivers.every((driver, time) => !differenceOf(write, driver, guardeds[time]));
}

/** Servers after 6.0 reorder a filter's conditions, not always in the same way, and drop those that cannot matter. */
export function isLeftOpenAfter6({ filter, options, hasRivalPositions }, kind) {
  const text = inspect([filter, options], { depth: null, breakLength: Infinity });
  if (!text.includes("upsert: true")) return hasRivalPositions && kind === "another result";
  return kind === "fields are stored in another order" || /'\$in': \[\]|'\$nor': \[ \{\} \]/.test(text);
}

function withoutOrder(bytes) {
  const document = BSON.deserialize(bytes, { promoteValues: false });
  return document._id?._bsontype === "ObjectId" ? { ...document, _id: "generated" } : document;
}
