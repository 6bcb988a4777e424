import type { Document } from "mongodb";
import type { Results } from "./execute";

/** A cursor whose first document has been taken, as if it had not. */
export function withFirst(first: Document, cursor?: Results): Results {
  const taken = [first];
  return {
    toArray: async () => taken.splice(0).concat((await cursor?.toArray()) ?? []),
    next: async () => taken.pop() ?? cursor?.next() ?? null,
    hasNext: async () => taken.length > 0 || (cursor?.hasNext() ?? false),
    close: async () => ((taken.length = 0), cursor?.close()),
    get closed() {
      return taken.length === 0 && (cursor?.closed ?? true);
    },
    bufferedCount: () => taken.length + (cursor?.bufferedCount() ?? 0),
    readBufferedDocuments(count = Infinity) {
      const own = taken.splice(0, count);
      return own.concat(cursor?.readBufferedDocuments(count - own.length) ?? []);
    },
  };
}
