// Runs one case on one collection, and records what came of it.
import { inspect } from "node:util";
import { inTransaction, keepUnsharded, load, setUp } from "../database.mjs";
import { guardedBy, POLICIES, RELATED } from "./policies.mjs";

export const show = (value) => inspect(value, { depth: null, breakLength: Infinity, compact: true });

// No case holds an ObjectId, so each one was generated, and differs between the sides.
const withoutIdText = (text) => text.replaceAll(/ObjectId\('\w+'\)/g, "ObjectId()");
const OBJECT_ID_FIELD = Buffer.from("\x07_id\0");

function withoutIdBytes(bytes) {
  const at = bytes.indexOf(OBJECT_ID_FIELD) + OBJECT_ID_FIELD.length;
  return at < OBJECT_ID_FIELD.length ? bytes : Buffer.from(bytes).fill(0, at, at + 12);
}

async function contents(collection) {
  const raw = (await collection.find({}, { raw: true, ...(setUp.layout && { sort: { _id: 1 } }) }).toArray()).map(
    (bytes) => Buffer.from(bytes),
  );
  const hex = raw.map((bytes) => withoutIdBytes(bytes).toString("hex"));
  return { raw, bytes: hex.sort().join() };
}

const sorted = (object) => Object.fromEntries(Object.entries(object).sort(([a], [b]) => a.localeCompare(b)));

/** The order of fields counts in a document, and not in the reply around it. Nor do the cluster's clocks count. */
function resultText({ method, options }, result) {
  if (method === "bulkWrite") return show([result.constructor.name, sorted({ ...result })]);
  if (method === "find") return show(result);
  if (!method.startsWith("find")) return show(sorted(result));
  if (!options?.includeResultMetadata) return show(result);
  const { lastErrorObject: last, value, ok } = result;
  return show({ lastErrorObject: sorted({ ...last, n: Number(last.n) }), value, ok: Number(ok) });
}

function errorText(error) {
  const failures = [error.writeErrors ?? []].flat().map(({ index, code }) => [index, code]);
  const more = error.result?.getWriteErrors
    ? show([failures, sorted({ ...error.result })])
    : error.keyPattern && show(error.keyPattern);
  return withoutIdText(`${error.name} ${error.code}${more ? ` ${more}` : ""}`);
}

async function attempt(client, writer, write) {
  const { method, filter, change, options, isInTransaction } = write;
  const send = async (more) => {
    const returned = writer[method](filter, ...(change ? [change] : []), { ...options, ...more });
    return returned.toArray?.() ?? returned;
  };
  try {
    const result = await (isInTransaction ? inTransaction(client, send) : send());
    return { result, answer: withoutIdText(resultText(write, result)) };
  } catch (error) {
    return { error, answer: errorText(error) };
  }
}

/** Under a sharded set-up, the first stays in one piece, and the second is sharded as the guarded collections are. */
const BARE = ["driver", "sharded driver"];
const SIDES = [...BARE, ...POLICIES];

/** Gives `run(side, write)`, where a side is a bare one or a policy. It answers with one outcome for each time. */
export async function openSides(db) {
  const sides = new Map();
  await load(db, RELATED);
  // A unique index must begin with the shard key.
  keepUnsharded(db, "driver", ...SIDES.map((side) => `${side}_unique`));
  for (const side of SIDES) {
    await db.collection(`${side}_unique`).createIndex({ a: 1 }, { unique: true });
    await db.createCollection(side);
    for (const name of [side, `${side}_unique`])
      sides.set(name, BARE.includes(side) ? { writer: db.collection(name) } : guardedBy(side, db, name));
  }

  return async function run(side, write) {
    const name = write.isUnique ? `${side}_unique` : side;
    const { writer, seen } = sides.get(name);
    await load(db, { [name]: write.documents });
    const outcomes = [];
    // One read of the start serves every side.
    let before = BARE.includes(side) ? await contents(db.collection(name)) : undefined;
    while (outcomes.length < (write.times ?? 1)) {
      const answer = await attempt(db.client, writer, write);
      const after = await contents(db.collection(name));
      outcomes.push({ ...answer, before, after, seen: seen?.splice(0) });
      before = after;
    }
    return outcomes;
  };
}
