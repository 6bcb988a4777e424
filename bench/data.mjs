// What the workloads share.
import { ObjectId } from "mongodb";

const BATCH = 10_000;

/** ObjectIds that begin with `kind`, by number. */
export const numbered = (kind) => (index) => new ObjectId(kind + index.toString(16).padStart(22, "0"));

export const userId = numbered("d0");

/** Fills a collection with `make(0)` to `make(count - 1)`, unless an earlier run has. */
export async function fill(collection, count, make, indexes) {
  if ((await collection.estimatedDocumentCount()) === count) return;
  await collection.drop().catch(() => {});
  process.stderr.write(`Loading ${count.toLocaleString("en")} ${collection.collectionName}\n`);
  for (let done = 0; done < count; done += BATCH) {
    const batch = Array.from({ length: Math.min(BATCH, count - done) }, (_, index) => make(done + index));
    await collection.insertMany(batch, { writeConcern: { w: 1 } });
  }
  await collection.createIndexes(indexes.map((index) => (index.key ? index : { key: index })));
}
