// How much of a database an action reads, by the storage engine's own counters. On MongoDB 6.0, `explain`
// and `serverStatus` leave out all that a `$lookup` reads when an `$unwind` follows it.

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

export async function examined(db, action) {
  const before = await counters(db);
  await action();
  const after = await counters(db);
  return { keys: after.keys - before.keys, documents: after.documents - before.documents };
}
