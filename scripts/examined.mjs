// What an action asks of a server, by counting.

const reads = ({ cursor }) =>
  ["search", "search near", "next", "prev"].reduce((sum, call) => sum + cursor[`${call} calls`], 0);

async function counters(db) {
  const total = { keys: 0, documents: 0 };
  for (const collection of await db.collections()) {
    for await (const { storageStats } of collection.aggregate([{ $collStats: { storageStats: {} } }])) {
      total.documents += reads(storageStats.wiredTiger);
      for (const index of Object.values(storageStats.indexDetails)) total.keys += reads(index);
    }
  }
  return total;
}

/**
 * By the storage engine's own counters. On MongoDB 6.0, `explain` and `serverStatus` leave out all that a `$lookup` reads
 * when an `$unwind` follows it.
 */
export async function examined(db, action) {
  const before = await counters(db);
  await action();
  const after = await counters(db);
  return { keys: after.keys - before.keys, documents: after.documents - before.documents };
}

// prettier-ignore
const ON_DOCUMENTS = [
  "aggregate", "find", "getMore", "distinct", "count", "insert", "update", "delete", "findAndModify", "commitTransaction",
  "abortTransaction",
];

/** How many commands the server gets during `action`, from any client. */
export async function commandsDuring(db, action) {
  const total = async () => {
    const { commands } = (await db.admin().serverStatus()).metrics;
    return ON_DOCUMENTS.reduce((sum, name) => sum + Number(commands[name]?.total ?? 0), 0);
  };
  const before = await total();
  await action();
  return (await total()) - before;
}
