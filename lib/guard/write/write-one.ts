import type { Document } from "mongodb";
import { QueryError } from "../../errors";
import { applyMask, EVERYTHING } from "../../core/masks";
import type { Mask, Verdict } from "../../core/protocol";
import { check, type Checked } from "./check";
import { changedSinceCheck, untilUnchanged } from "../transaction/retry";
import { decodingFor, project, requireParsable } from "./returned";
import type { Counts, Statement } from "./statements";
import { canTransact } from "../transaction/own";
import { allOrNothing, requireTrial, sendAndJudge } from "./trial";
import { isAwaited, takeTurn } from "./turns";
import { Refusals } from "../hooks/validators";
import type { Write } from "./write";

export interface Outcome extends Counts {
  /** Set when an upsert inserted. */
  upserted?: { id: unknown };
  value?: Document | null;
}

const NO_MATCH: Outcome = { matched: 0, modified: 0 };
/** The first miss is mended by taking turns. After another, the rival is some other process. */
const MOST_PINNED_ATTEMPTS = 2;

/** Chooses a document, checks it and writes it; and starts again if it changed in between. */
export async function writeOne(write: Write, first?: Checked): Promise<Outcome> {
  // In a transaction, another's write is the server's to report.
  const takesTurns = !write.request.inTransaction;
  let missed: unknown[] = [];
  let endTurn: (() => void) | undefined;
  try {
    return await untilUnchanged(
      write.call,
      async (count) => {
        if (takesTurns && missed.length > 0) endTurn ??= await takeTurn(write.call, missed[0]);
        const checked =
          (count === 1 && first) || (await choose(count > MOST_PINNED_ATTEMPTS ? await write.contended() : write));
        if (!checked) return NO_MATCH;
        missed = checked.statements[0]!.ids;
        if (takesTurns && !endTurn && isAwaited(write.call, missed[0])) throw changedSinceCheck();
        return send(write, checked);
      },
      write.request.isIsolated ? 1 : undefined,
    );
  } finally {
    endTurn?.();
  }
}

async function choose(write: Write): Promise<Checked | undefined> {
  const rows: Uint8Array[] = [];
  for await (const row of write.rows(2)) rows.push(row);
  if (rows.length === 0) return undefined;
  const refusals = new Refusals();
  const checked = await check(write, rows, refusals);
  refusals.throwAny();
  return checked.statements.length > 0 ? checked : undefined;
}

async function send(write: Write, checked: Checked): Promise<Outcome> {
  if (checked.statements[0]!.needsTransaction) return checkAndSendInTransaction(write);
  if (checked.trial) await requireTrial(write.call, checked.trial.doubt);
  return checked.trial ? allOrNothing(write, (inner) => sendChecked(inner, checked)) : sendChecked(write, checked);
}

/** For a document so large that its statement cannot say what was checked. */
async function checkAndSendInTransaction(write: Write): Promise<Outcome> {
  if (!(await canTransact(write.call))) {
    const message =
      "the write and the values that its check relies on do not fit in one 16 MB command. That needs a replica set";
    throw new QueryError("TOO_LARGE", message);
  }
  return allOrNothing(write, writeOne);
}

export async function sendOne({ sender, progress }: Write, statement: Statement): Promise<Counts> {
  const counts = await progress.sending(statement.ids, () => sender.sendOne(statement));
  if (counts.matched > 0) progress.written.add(statement.ids);
  return counts;
}

async function sendChecked(write: Write, checked: Checked): Promise<Outcome> {
  const { call, plan } = write;
  const [statement, { projection }] = [checked.statements[0]!, plan];
  if (!projection) return (await sendAndJudge(write, checked, () => sendOne(write, statement)))[0];
  const { mask, preview } = verdictIn(checked.verdicts);
  if (preview) await project(call, projection, preview);
  else if (checked.trial) await requireParsable(call, projection);
  const [{ found }, verdicts] = await sendAndJudge(write, checked, () =>
    findAndModify(write, statement, checked.trial ? EVERYTHING : mask),
  );
  const { mask: final } = verdictIn(verdicts);
  return { matched: 1, modified: 0, value: final ? await project(call, projection, applyMask(found!, final)) : null };
}

function verdictIn(verdicts: (Verdict | null)[]): Verdict {
  return verdicts.find((verdict) => verdict !== null)!;
}

async function findAndModify(
  { call, change, plan, sender, progress }: Write,
  statement: Statement,
  mask: Mask | null,
): Promise<Counts & { found: Document | null }> {
  const options = { ...decodingFor(call, plan.projection!), ...(change.update && { returnDocument: change.returns }) };
  const found = await progress.sending(statement.ids, () => sender.findAndModify(statement, mask, options));
  if (found) progress.written.add(statement.ids);
  return { matched: found ? 1 : 0, modified: 0, found };
}
