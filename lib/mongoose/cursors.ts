// Mongoose's cursors and change streams query, populate and hydrate long after they are made.

import type { EventEmitter } from "node:events";
import { wrap } from "./internals";
import { holdScope, scopeListeners } from "./scope";

/** It works as whoever made it, until it closes. The callbacks that it is given run as whoever gave them. */
export function scopedCursor(make: () => EventEmitter): EventEmitter {
  let [reads, isDone] = [0, false];
  let cursor: (EventEmitter & { closed?: boolean }) | undefined;
  const { asMaker, asGiver } = holdScope(() => reads > 0 || !(isDone || cursor?.closed));
  const made: EventEmitter = (cursor = asMaker(make)());
  // Mongoose emits no "close" for a cursor that was read to its end by calls.
  const reading = async (read: Promise<unknown>, isLast: (result: any) => boolean): Promise<unknown> => {
    reads++;
    try {
      const result = await read;
      isDone ||= isLast(result);
      return result;
    } catch (error) {
      isDone = true;
      throw error;
    } finally {
      reads--;
    }
  };
  scopeListeners(made, asGiver);
  wrap(made, "emit", (emit) => (event, ...more) => {
    isDone ||= event === "close" || event === "error";
    return emit.call(made, event, ...more);
  });
  for (const name of ["_read", "_bindEvents"]) wrap(made, name, asMaker);
  wrap(made, "next", (next) => (...given) => {
    return reading(asMaker(next).apply(made, given), (result) => result === null || result?.done === true);
  });
  wrap(made, "eachAsync", (eachAsync) => (visit, ...more) => {
    const read = asMaker(eachAsync).call(made, typeof visit === "function" ? asGiver(visit) : visit, ...more);
    return reading(read, () => true);
  });
  return made;
}
