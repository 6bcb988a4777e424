// Reads the documents that a write chooses, and has them checked, a batch at a time.

import type { Failure } from "../../core/protocol";
import { Refusals } from "../hooks/validators";
import { requireSameTextIndex } from "../server/indexes";
import { consult, lookupRunner, rawRows } from "../server/lookups";
import { forbidsJoins, isOnCluster } from "../server/sharding";
import { check, type CheckedBatch } from "./check";
import { Ids, keyOfId, sharedIdError, stillStored } from "./ids";
import type { Write } from "./request";
import { idsOf, onlyFor } from "./statements";

/** More documents than this are never tried in one transaction. */
export const MOST_IN_TRANSACTION = 10_000;
const BATCH_ROWS = 1000;
const BATCH_BYTES = 4 * 1024 * 1024;
const MOST_KEPT_BYTES = 16 * 1024 * 1024;

/** The documents that have passed a check. */
export class Selection {
  readonly ids = new Ids();
  /** Absent once they are too large to keep, or to say in a statement. The documents must then be checked again. */
  batches: CheckedBatch[] | undefined = [];
  /** Some need a trial. This is the error for where there can be none. */
  withoutTrial: Failure | undefined;
  #bytes = 0;

  add(batch: CheckedBatch): this {
    if (batch.statements.length === 0) return this;
    this.ids.add(idsOf(batch.statements));
    this.withoutTrial ??= batch.trial?.withoutTrial;
    this.#bytes += batch.size;
    // One batch is in memory anyway.
    const isTooLarge = this.#bytes > MOST_KEPT_BYTES && this.batches?.length !== 0;
    if (isTooLarge || batch.statements.some(({ needsTransaction }) => needsTransaction)) this.batches = undefined;
    this.batches?.push(batch);
    return this;
  }
}

/** Throws if any document is refused. */
export async function readAndCheck(write: Write): Promise<Selection> {
  const refusals = new Refusals();
  const selection = new Selection();
  const seen = new Set<string>();
  // A cursor gives a document twice when another client moves it in an index. It must be written once.
  const isNew = (id: unknown): boolean => seen.size < seen.add(keyOfId(id)).size;
  for await (const batch of checkEach(write, refusals)) {
    if (refusals.hasEnough) break;
    // Otherwise the documents will be read again.
    const mayBeSent = selection.batches || selection.ids.count <= MOST_IN_TRANSACTION;
    selection.add(write.change.many && mayBeSent ? await withoutRepeats(write, batch, isNew) : batch);
  }
  refusals.throwAny();
  return selection;
}

/** `isNew` is asked once for each document, in order. Without the right shard key, a repeat can be another document. */
export async function withoutRepeats(
  { call }: Write,
  batch: CheckedBatch,
  isNew: (id: unknown) => boolean,
): Promise<CheckedBatch> {
  const repeats: unknown[] = [];
  const statements = onlyFor(batch.statements, (id) => {
    if (isNew(id)) return true;
    repeats.push(id);
    return false;
  });
  const stored = repeats.length > 0 && isOnCluster(call) ? await stillStored(call, repeats) : [];
  if (new Set(stored).size < stored.length) throw sharedIdError();
  return { ...batch, statements };
}

/** Without `refusals`, only each batch's `refusedIds` tell of them. */
export async function* checkEach(write: Write, refusals?: Refusals): AsyncGenerator<CheckedBatch> {
  let index = 0;
  for await (const rows of inBatches(selectedRows(write, BATCH_ROWS))) {
    while (rows.length > 0) {
      await write.call.giveWay();
      const batch = await check(write, rows, refusals ?? new Refusals(), index);
      index += rows.splice(0, batch.rowCount).length;
      yield batch;
    }
  }
}

export async function* selectedRows(write: Write, batchSize: number): AsyncGenerator<Uint8Array> {
  const { call, plan, listing, request, encoder } = write;
  if (!("select" in plan.matching)) return;
  const { pipeline, hint, textCheck } = forbidsJoins(call)
    ? (await consult(call, "planSelect", request, lookupRunner(call, "check"), { encoder })).reply
    : plan.matching.select;
  const options = { ...call.semanticOptions, ...(hint && { hint }), batchSize };
  const rows = rawRows(call, "check", { collection: call.guard.rules.name, pipeline }, options);
  if (!textCheck) return yield* rows;
  try {
    // When the first row, the end or an error has come, and before anyone learns which.
    const first = await rows.next().finally(() => requireSameTextIndex(call, textCheck, listing!));
    if (!first.done) yield first.value;
    yield* rows;
  } finally {
    await rows.return();
  }
}

async function* inBatches(all: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array[]> {
  let rows: Uint8Array[] = [];
  let bytes = 0;
  for await (const row of all) {
    if (rows.length === BATCH_ROWS || (rows.length > 0 && bytes + row.length > BATCH_BYTES)) {
      yield rows;
      [rows, bytes] = [[], 0];
    }
    rows.push(row);
    bytes += row.length;
  }
  if (rows.length > 0) yield rows;
}
