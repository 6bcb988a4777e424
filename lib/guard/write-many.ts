// The course of a checked `updateMany` or `deleteMany`: choose and check the documents, then send them in batches.

import type { Failure } from "../protocol";
import { BatchWriter } from "./batch-writer";
import { checkEach, Held } from "./batches";
import type { Checked } from "./check";
import { untilUnchanged } from "./retry";
import type { Counts } from "./statements";
import { commitTogether, rehearse } from "./together";
import { canTransact } from "./transactions";
import { requireTrial } from "./trial";
import { Refusals } from "./validators";
import type { Write } from "./write";
import { writeOne } from "./write-one";

/** An update of more than this is checked whole, and then checked again as it is written. */
const MOST_HELD_ROWS = 10_000;
/** In `_id` order, a cursor can only repeat a document next to itself. */
const NEIGHBOUR = 1;
/** One transaction is best. After this many have lost to other writers, it may be several. */
const MOST_UNDIVIDED_ATTEMPTS = 3;

export async function writeMany(write: Write): Promise<Counts> {
  // Without a validator, a delete refuses nothing: it passes over what it may not remove.
  if (write.change.kind === "delete" && !write.call.guard.rules.judgesDeletes) return writeStreamed(write, 0);
  // What is left to do here may not be begun again, since part of it can stand.
  const finish = await untilUnchanged(async (count): Promise<() => Promise<Counts> | Counts> => {
    const current = count > 1 ? await write.contended() : write;
    const held = await checkAll(current);
    if (!held) return () => writeStreamed(write, NEIGHBOUR);
    const { ids, batches } = held;
    const first = batches?.find(({ statements }) => statements.length > 0);
    if (ids.length === 1) return () => writeOne(write.narrowedTo(ids), first);
    if (ids.length === 0 || !(await canTransact(write.call)))
      return () => (batches ? writeHeld(write, batches) : writeStreamed(write, NEIGHBOUR));
    const counts = await commitTogether(current, held, count > MOST_UNDIVIDED_ATTEMPTS);
    return () => counts;
  });
  return finish();
}

/** Throws if any document is refused. Gives nothing if they are too many for one transaction. */
async function checkAll(write: Write): Promise<Held | undefined> {
  const refusals = new Refusals();
  let held: Held | undefined = new Held();
  let doubt: Failure | undefined;
  for await (const checked of checkEach(write, () => refusals, MOST_HELD_ROWS)) {
    if (refusals.hasEnough) break;
    doubt ??= checked.trial?.doubt;
    held?.add(checked);
    if (held && held.ids.length > MOST_HELD_ROWS) held = undefined;
  }
  refusals.throwAny();
  if (doubt) await requireTrial(write.call, doubt);
  if (doubt && !held && !write.request.inTransaction) await rehearse(write);
  return held;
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
