// Mongoose's cursors and change streams query, populate and hydrate long after they are made.

import type { EventEmitter } from "node:events";
import { wrap } from "./internals";
import { holdScope, scopeListeners } from "./scope";

/** The cursor runs in the scope that made it, until it closes. Each callback runs in the scope that passed it. */
export function scopedCursor(make: () => EventEmitter): EventEmitter {
  let [reads, isDone] = [0, false];
  let cursor: (EventEmitter & { closed?: boolean }) | undefined;
  const { inCreatorScope, inCallerScope } = holdScope(() => reads > 0 || !(isDone || cursor?.closed));
  const made: EventEmitter = (cursor = inCreatorScope(make)());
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
  scopeListeners(made, inCallerScope);
  wrap(made, "emit", (_, emit, [event]) => {
    isDone ||= event === "close" || event === "error";
    return emit();
  });
  wrap(made, ["_read", "_bindEvents"], (_, proceed) => inCreatorScope(proceed)());
  wrap(made, "next", (_, next) =>
    reading(inCreatorScope(next)(), (result) => result === null || result?.done === true),
  );
  wrap(made, "eachAsync", (_, eachAsync, [visit, ...more]) => {
    const read = inCreatorScope(eachAsync)([typeof visit === "function" ? inCallerScope(visit) : visit, ...more]);
    return reading(read, () => true);
  });
  return made;
}
