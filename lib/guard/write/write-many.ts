// The course of a checked `updateMany` or `deleteMany`: choose and check the documents, then send them in batches.

import { BatchWriter } from "./batch-writer";
import { checkAll, checkEach, type Held, withoutRole } from "./batches";
import type { Counts } from "./statements";
import { commitTogether, rehearse } from "./together";
import { canTransact } from "../transaction/own";
import { isOversized, untilUnchanged } from "../transaction/retry";
import { requireTrial } from "./trial";
import { Refusals } from "../hooks/validators";
import type { Write } from "./write";
import { writeOne } from "./write-one";

/** In `_id` order, a cursor can only repeat a document next to itself. */
const NEIGHBOUR = 1;
/** One transaction is best. After this many have lost to other writers, it may be several. */
const MOST_UNDIVIDED_ATTEMPTS = 3;

export async function writeMany(write: Write): Promise<Counts> {
  const { call } = write;
  // Without a validator, a delete refuses nothing: it passes over what it may not remove.
  if (write.change.kind === "delete" && !call.guard.rules.judgesDeletes) return writeInBatches(write);
  // What is left to do here may not be begun again, since part of it can stand.
  const finish = await untilUnchanged(call, async (count): Promise<() => Promise<Counts> | Counts> => {
    const current = count > 1 ? await write.contended() : write;
    const held = await checkAll(current);
    const { ids, batches, doubt } = held;
    if (doubt) await requireTrial(call, doubt);
    const first = batches?.find(({ statements }) => statements.length > 0);
    if (ids.length === 1) return () => writeOne(write.narrowedTo(ids), first);
    if (ids.length === 0 || !(await canTransact(call))) return () => writeInBatches(write, held);
    try {
      const counts = held.fitsTransaction && (await commitTogether(current, held, count > MOST_UNDIVIDED_ATTEMPTS));
      if (counts) return () => counts;
    } catch (error) {
      if (!isOversized(error)) throw error;
    }
    if (doubt) await rehearse(current);
    return () => writeInBatches(write, held);
  });
  return finish();
}

/** Where the checked statements have not been kept, the documents are read and checked as they are written. */
async function writeInBatches(write: Write, held?: Held): Promise<Counts> {
  const { call, progress } = write;
  const writer = new BatchWriter(write);
  const memory = (): number => (held ? NEIGHBOUR : 0);
  for await (const checked of held?.batches ?? checkEach(write.streamed(), () => new Refusals(), memory)) {
    progress.conflicts.add(checked.refusedIds);
    await writer.write(checked);
  }
  const { written, conflicts } = progress;
  if (held && !held.batches && written.count + conflicts.count < held.all.count)
    conflicts.add(await withoutRole(call, held.all.exact(call), [...written.exact(call), ...conflicts.exact(call)]));
  return writer.finish();
}
