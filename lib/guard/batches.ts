// Reads and checks the documents of a write to many, a batch at a time.

import { check, type Checked } from "./check";
import { idsOf, type Statement } from "./statements";
import { keyOfId } from "./turns";
import { Refusals } from "./validators";
import type { Write } from "./write";

const BATCH_ROWS = 1000;
const BATCH_BYTES = 4 * 1024 * 1024;
const MOST_HELD_BYTES = 16 * 1024 * 1024;

/** No document is in two statements, provided that it is repeated within `memory` documents or not at all. */
export async function* checkEach(write: Write, refusals: () => Refusals, memory: number): AsyncGenerator<Checked> {
  const isNew = remembering(memory);
  let index = 0;
  for await (const rows of batches(write)) {
    while (rows.length > 0) {
      await write.call.giveWay();
      const checked = await check(write, rows, refusals(), index);
      index += rows.splice(0, checked.verdicts.length).length;
      yield memory === 0 ? checked : { ...checked, statements: withoutRepeats(checked.statements, isNew) };
    }
  }
}

/** The documents that have passed a check. */
export class Held {
  readonly ids: unknown[] = [];
  /** Absent once they are too large to keep, or to say in a statement. The documents must then be checked again. */
  batches: Checked[] | undefined = [];
  #bytes = 0;

  add(checked: Checked): void {
    this.ids.push(...idsOf(checked.statements));
    // One batch is in memory anyway.
    const isTooLarge = (this.#bytes += checked.size) > MOST_HELD_BYTES && this.batches?.length !== 0;
    if (isTooLarge || checked.statements.some(({ needsTransaction }) => needsTransaction)) this.batches = undefined;
    this.batches?.push(checked);
  }
}

/** For a write that has been narrowed to few documents. Throws if any is refused. */
export async function checkAgain(write: Write): Promise<Held> {
  const [refusals, held] = [new Refusals(), new Held()];
  for await (const checked of checkEach(write, () => refusals, Infinity)) held.add(checked);
  refusals.throwAny();
  return held;
}

async function* batches(write: Write): AsyncGenerator<Uint8Array[]> {
  let rows: Uint8Array[] = [];
  let bytes = 0;
  for await (const row of write.rows(BATCH_ROWS)) {
    if (rows.length === BATCH_ROWS || (rows.length > 0 && bytes + row.length > BATCH_BYTES)) {
      yield rows;
      [rows, bytes] = [[], 0];
    }
    rows.push(row);
    bytes += row.length;
  }
  if (rows.length > 0) yield rows;
}

/** A cursor gives a document twice when another client moves it in an index. It must be written once. */
function withoutRepeats(statements: Statement[], isNew: (id: unknown) => boolean): Statement[] {
  return statements.map((one) => ({ ...one, ids: one.ids.filter(isNew) })).filter(({ ids }) => ids.length > 0);
}

/** Tells whether an `_id` is not among the last `most` that it was asked about. */
function remembering(most: number): (id: unknown) => boolean {
  const seen = new Set<string>();
  return (id) => {
    const key = keyOfId(id);
    if (seen.has(key)) return false;
    if (seen.size === most) seen.clear();
    seen.add(key);
    return true;
  };
}
