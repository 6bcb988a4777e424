// The documents of a read, once its first batch has come.

import type { AggregationCursor, Document } from "mongodb";

export type Results = Pick<AggregationCursor, "toArray" | "next" | "hasNext" | "close"> & AsyncIterable<Document>;

/** A cursor whose first document has been taken, as if it had not. */
export function withFirst(first: Document, cursor: AggregationCursor): Results {
  const taken = [first];
  return {
    toArray: async () => taken.splice(0).concat(await cursor.toArray()),
    next: async () => taken.pop() ?? cursor.next(),
    hasNext: async () => taken.length > 0 || cursor.hasNext(),
    close: () => ((taken.length = 0), cursor.close()),
    async *[Symbol.asyncIterator]() {
      try {
        yield* taken.splice(0);
        yield* cursor;
      } finally {
        await cursor.close();
      }
    },
  };
}
