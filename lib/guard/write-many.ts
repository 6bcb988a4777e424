// The course of a checked `updateMany` or `deleteMany`: choose and check the documents, then send them in batches.

import { serialize } from "../wire/values";
import { BatchWriter } from "./batch-writer";
import { untilUnchanged } from "./retry";
import type { Counts, Statement } from "./statements";
import { Refusals } from "./validators";
import type { Checked, Write } from "./write";

const BATCH_ROWS = 1000;
const BATCH_BYTES = 4 * 1024 * 1024;
/** An update of more than this is checked whole, and then checked again as it is written. */
const MOST_HELD_ROWS = 10_000;
const MOST_HELD_BYTES = 8 * 1024 * 1024;

export async function writeMany(write: Write): Promise<Counts> {
  const writer = new BatchWriter(write);
  // A delete refuses nothing: it passes over what it may not remove.
  const held = write.change.kind === "delete" ? undefined : await untilUnchanged(() => checkAll(write));
  if (held) {
    const isNew = remembering(Infinity);
    for (const statements of held) await writer.write(withoutRepeats(statements, isNew));
    return writer.finish();
  }
  // In `_id` order, a document can only be repeated next to itself.
  const isNew = remembering(1);
  for await (const { statements, refusedIds } of checkEach(write.streamed(), () => new Refusals())) {
    write.progress.conflicts.add(refusedIds);
    await writer.write(write.change.kind === "delete" ? statements : withoutRepeats(statements, isNew));
  }
  return writer.finish();
}

/** Throws if any document is refused. Gives the statements of each batch, unless they are too many to hold. */
async function checkAll(write: Write): Promise<Statement[][] | undefined> {
  const refusals = new Refusals();
  let held: Statement[][] | undefined = [];
  let [rows, bytes] = [0, 0];
  for await (const { verdicts, statements, size } of checkEach(write, () => refusals)) {
    if (refusals.hasEnough) break;
    rows += verdicts.length;
    bytes += size;
    // One batch is in memory anyway.
    if (held?.length !== 0 && (rows > MOST_HELD_ROWS || bytes > MOST_HELD_BYTES)) held = undefined;
    held?.push(statements);
  }
  refusals.throwAny();
  return held;
}

async function* checkEach(write: Write, refusals: () => Refusals): AsyncGenerator<Checked> {
  let index = 0;
  for await (const rows of batches(write)) {
    while (rows.length > 0) {
      await write.call.giveWay();
      const checked = await write.check(rows, refusals(), index);
      index += rows.splice(0, checked.verdicts.length).length;
      yield checked;
    }
  }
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
    const key = Buffer.from(serialize({ id })).toString("latin1");
    if (seen.has(key)) return false;
    if (seen.size === most) seen.clear();
    seen.add(key);
    return true;
  };
}
