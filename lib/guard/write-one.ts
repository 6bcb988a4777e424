import type { Document } from "mongodb";
import { QueryError } from "../errors";
import { applyPaths } from "../paths";
import type { Verdict } from "../protocol";
import { entriesOf } from "../wire/values";
import { Progress } from "./progress";
import { changedSinceCheck, untilUnchanged } from "./retry";
import { decodingFor, project } from "./returned";
import type { Counts, Statement } from "./statements";
import { canTransact, inOwnTransaction, isTransient } from "./transactions";
import { Refusals } from "./validators";
import type { Change, Write } from "./write";

export interface Outcome extends Counts {
  /** Set when an upsert inserted. */
  upserted?: { id: unknown };
  value?: Document | null;
}

/** Chooses a document, checks it and writes it; and starts again if it changed in between. */
export function writeOne(write: Write): Promise<Outcome> {
  return untilUnchanged(() => attempt(write));
}

async function attempt(write: Write): Promise<Outcome> {
  const rows: Uint8Array[] = [];
  for await (const row of write.rows(2)) rows.push(row);
  if (rows.length === 0) return { matched: 0, modified: 0 };
  const refusals = new Refusals();
  const { statements, verdicts } = await write.check(rows, refusals);
  refusals.throwAny();
  const [statement, verdict] = [statements[0]!, verdicts[0]!];
  if (statement.needsTransaction) return attemptInTransaction(write);
  const outcome = await (write.plan.projection ? sendAndReturn(write, statement, verdict) : sendOne(write, statement));
  if (outcome.matched === 0) throw changedSinceCheck();
  return isAlwaysCounted(write.change) ? { ...outcome, modified: 1 } : outcome;
}

/** The server counts a replacement as a change unless it has the stored bytes, which start with `_id`. */
function isAlwaysCounted({ kind, update }: Change): boolean {
  return kind === "replace" && entriesOf(update!)[0]?.[0] !== "_id";
}

/** For a document so large that its statement cannot say what was checked. */
async function attemptInTransaction(write: Write): Promise<Outcome> {
  if (!(await canTransact(write.call))) {
    const message =
      "the write and the values that its check relies on do not fit in one 16 MB command. That needs a replica set";
    throw new QueryError("TOO_LARGE", message);
  }
  return inOwnTransaction(write.call, async (call, commit) => {
    const uncommitted = new Progress();
    const outcome = await attempt(write.within(call, uncommitted));
    const ids = uncommitted.written.read(call);
    await write.progress.sending(ids, commit);
    write.progress.written.add(ids);
    return outcome;
  }).catch((error: unknown) => Promise.reject(isTransient(error) ? changedSinceCheck() : error));
}

export async function sendOne({ sender, progress }: Write, statement: Statement): Promise<Counts> {
  const counts = await progress.sending(statement.ids, () => sender.sendOne(statement));
  if (counts.matched > 0) progress.written.add(statement.ids);
  return counts;
}

async function sendAndReturn(write: Write, statement: Statement, { mask, trial }: Verdict): Promise<Outcome> {
  const { call, change, plan, sender, progress } = write;
  const projection = plan.projection!;
  if (trial) await project(call, projection, trial);
  const options = { ...decodingFor(call, projection), ...(change.update && { returnDocument: change.returns }) };
  const found = await progress.sending(statement.ids, () => sender.findAndModify(statement, mask, options));
  if (!found) return { matched: 0, modified: 0 };
  progress.written.add(statement.ids);
  return { matched: 1, modified: 0, value: mask ? await project(call, projection, applyPaths(found, mask)) : null };
}
