// The course of a checked `updateMany` or `deleteMany`: choose and check the documents, then send them in batches.

import { BatchWriter } from "./batch-writer";
import { checkEach } from "./batches";
import type { Checked } from "./check";
import { untilUnchanged } from "./retry";
import { type Counts, idsOf } from "./statements";
import { commitTogether, rehearse } from "./together";
import { canTransact } from "./transactions";
import { requireTrial } from "./trial";
import { Refusals } from "./validators";
import type { Write } from "./write";
import { writeOne } from "./write-one";

/** An update of more than this is checked whole, and then checked again as it is written. */
const MOST_HELD_ROWS = 10_000;
const MOST_HELD_BYTES = 128 * 1024 * 1024;
/** One transaction is best. After this many have lost to other writers, it may be several. */
const MOST_UNDIVIDED_ATTEMPTS = 3;

export async function writeMany(write: Write): Promise<Counts> {
  // A delete refuses nothing: it passes over what it may not remove.
  if (write.change.kind === "delete") return writeStreamed(write, 0);
  // What is left to do here may not be begun again, since part of it can stand.
  const finish = await untilUnchanged(async (count): Promise<() => Promise<Counts> | Counts> => {
    const current = count > 1 ? await write.contended() : write;
    const held = await checkAll(current);
    // In `_id` order, a document can only be repeated next to itself.
    if (!held) return () => writeStreamed(write, 1);
    const ids = held.flatMap(({ statements }) => idsOf(statements));
    if (ids.length === 1)
      return () =>
        writeOne(
          write.narrowedTo(ids),
          held.find(({ statements }) => statements.length > 0),
        );
    if (ids.length === 0 || !(await canTransact(write.call))) return () => writeHeld(write, held);
    const counts = await commitTogether(current, held, count > MOST_UNDIVIDED_ATTEMPTS);
    return () => counts;
  });
  return finish();
}

/** Throws if any document is refused. Gives the batches, unless they are too many to hold. */
async function checkAll(write: Write): Promise<Checked[] | undefined> {
  const refusals = new Refusals();
  const held: Checked[] = [];
  let [rows, bytes, isHeld] = [0, 0, true];
  for await (const checked of checkEach(write, () => refusals, MOST_HELD_ROWS)) {
    if (refusals.hasEnough) break;
    rows += checked.verdicts.length;
    bytes += checked.size;
    held.push(checked);
    isHeld &&= rows <= MOST_HELD_ROWS && bytes <= MOST_HELD_BYTES;
    if (!isHeld && refusals.isEmpty) for (const batch of held) await rehearse(write, batch);
    if (!isHeld) held.length = 0;
  }
  refusals.throwAny();
  for (const { trial } of held) if (trial) await requireTrial(write.call, trial.doubt);
  return isHeld ? held : undefined;
}

async function writeHeld(write: Write, held: Checked[]): Promise<Counts> {
  const writer = new BatchWriter(write);
  for (const checked of held) await writer.write(checked);
  return writer.finish();
}

async function writeStreamed(write: Write, memory: number): Promise<Counts> {
  const writer = new BatchWriter(write);
  for await (const checked of checkEach(write.streamed(), () => new Refusals(), memory)) {
    write.progress.conflicts.add(checked.refusedIds);
    await writer.write(checked);
  }
  return writer.finish();
}
