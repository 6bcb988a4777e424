// Reads and checks the documents of a write to many, a batch at a time.

import type { Failure } from "../../core/protocol";
import { Mode } from "../../wire/encode";
import type { Call } from "../call";
import { check, type Checked, checkRunner } from "./check";
import { Ids } from "./progress";
import { aggregate } from "../server/execute";
import { idsOf, type Statement } from "./statements";
import { keyOfId } from "./turns";
import { Refusals } from "../hooks/validators";
import type { Write } from "./write";

const BATCH_ROWS = 1000;
const BATCH_BYTES = 4 * 1024 * 1024;
const MOST_HELD_BYTES = 16 * 1024 * 1024;
const MOST_IN_TRANSACTION = 10_000;

/** No document is in two statements, provided that it is repeated within `memory` documents or not at all. */
export async function* checkEach(write: Write, refusals: () => Refusals, memory = () => 0): AsyncGenerator<Checked> {
  const isNew = remembering(memory);
  let index = 0;
  for await (const rows of batches(write)) {
    while (rows.length > 0) {
      await write.call.giveWay();
      const checked = await check(write, rows, refusals(), index);
      index += rows.splice(0, checked.verdicts.length).length;
      yield memory() === 0 ? checked : { ...checked, statements: withoutRepeats(checked.statements, isNew) };
    }
  }
}

/** The documents that have passed a check. */
export class Held {
  readonly all = new Ids();
  /** The first of them: all, if one transaction may hold them. */
  readonly ids: unknown[] = [];
  doubt: Failure | undefined;
  /** Absent once they are too large to keep, or to say in a statement. The documents must then be checked again. */
  batches: Checked[] | undefined = [];
  #bytes = 0;

  get fitsTransaction(): boolean {
    return this.ids.length <= MOST_IN_TRANSACTION;
  }

  add(checked: Checked): void {
    const ids = idsOf(checked.statements);
    if (this.fitsTransaction) this.ids.push(...ids);
    this.all.add(ids);
    this.doubt ??= checked.trial?.doubt;
    // One batch is in memory anyway.
    const isTooLarge = (this.#bytes += checked.size) > MOST_HELD_BYTES && this.batches?.length !== 0;
    if (isTooLarge || checked.statements.some(({ needsTransaction }) => needsTransaction)) this.batches = undefined;
    this.batches?.push({ ...checked, verdicts: [] });
  }
}

/** Throws if any document is refused. */
export async function checkAll(write: Write): Promise<Held> {
  const [refusals, held] = [new Refusals(), new Held()];
  // Statements that are kept must never name a document twice.
  const memory = (): number => (held.batches || held.fitsTransaction ? Infinity : 0);
  for await (const checked of checkEach(write, () => refusals, memory)) {
    if (refusals.hasEnough) break;
    held.add(checked);
  }
  refusals.throwAny();
  return held;
}

/** Of the documents that a check chose and a second one did not: those that are still stored, and have lost their role. */
export async function withoutRole(call: Call, first: Iterable<unknown>, second: Iterable<unknown>): Promise<unknown[]> {
  const chosen = new Set(Array.from(second, keyOfId));
  const missing = Array.from(first).filter((id) => !chosen.has(keyOfId(id)));
  const lost: unknown[] = [];
  for (let start = 0; start < missing.length; start += BATCH_ROWS) {
    const ids = await stillStored(call, missing.slice(start, start + BATCH_ROWS));
    const { user, encoder } = call.boundUser();
    const request = { user, ids: encoder.encode(ids, Mode.Data) };
    const { reply } = await call.guard.core.callWithDatabase("permissions", request, checkRunner(call), { encoder });
    lost.push(...ids.filter((_, index) => !reply[index]));
  }
  return lost;
}

export async function stillStored(call: Call, ids: unknown[]): Promise<unknown[]> {
  const place = { $indexOfArray: [{ $literal: ids }, "$_id"] };
  const pipeline = [{ $match: { _id: { $in: ids } } }, { $project: { _id: 0, place } }];
  const rows = await aggregate(call.guard, pipeline, call.checkOptions()).toArray();
  return rows.map(({ place: index }) => ids[Number(index)]);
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
function remembering(most: () => number): (id: unknown) => boolean {
  const seen = new Set<string>();
  return (id) => {
    const key = keyOfId(id);
    if (seen.has(key)) return false;
    if (seen.size >= most()) seen.clear();
    seen.add(key);
    return true;
  };
}
