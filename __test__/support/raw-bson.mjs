// Stores and reads JSON values exactly. The driver reads `{ $ref, $id }` as a DBRef, and misreads a `_bsontype` key.
import assert from "node:assert/strict";

/** For each BSON type that a JSON value can become: the value at `at`, and its size. */
const READERS = {
  0x01: (bytes, at) => [bytes.readDoubleLE(at), 8],
  0x02: (bytes, at) => [bytes.toString("utf8", at + 4, at + 3 + bytes.readInt32LE(at)), 4 + bytes.readInt32LE(at)],
  0x03: (bytes, at) => [documentAt(bytes, at), bytes.readInt32LE(at)],
  0x04: (bytes, at) => [entriesAt(bytes, at).map(([, item]) => item), bytes.readInt32LE(at)],
  0x08: (bytes, at) => [bytes[at] === 1, 1],
  0x0a: () => [null, 0],
  0x10: (bytes, at) => [bytes.readInt32LE(at), 4],
};

function entriesAt(bytes, start) {
  const entries = [];
  for (let at = start + 4; bytes[at] !== 0;) {
    assert.ok(bytes[at] in READERS, `BSON type ${bytes[at]} is stored, which JSON does not have`);
    const keyEnd = bytes.indexOf(0, at + 1);
    const [value, size] = READERS[bytes[at]](bytes, keyEnd + 1);
    entries.push([bytes.toString("utf8", at + 1, keyEnd), value]);
    at = keyEnd + 1 + size;
  }
  return entries;
}

function documentAt(bytes, start) {
  const entries = entriesAt(bytes, start);
  const document = Object.fromEntries(entries);
  assert.equal(Object.keys(document).length, entries.length, "a key is stored twice");
  return document;
}

export async function storedExactly(collection) {
  const rows = await collection.find({}, { sort: { _id: 1 }, raw: true }).toArray();
  return rows.map((row) => documentAt(Buffer.from(row), 0));
}

/** The form in which the bare driver sends a JSON value as it is. */
export function withMaps(value) {
  if (typeof value !== "object" || value === null) return value;
  if (Array.isArray(value)) return value.map(withMaps);
  return new Map(Object.entries(value).map(([key, field]) => [key, withMaps(field)]));
}
