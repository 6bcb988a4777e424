import { setTimeout as sleep } from "node:timers/promises";
import type { Document } from "mongodb";
import { RolepipeError } from "../errors";
import { DECODING, pick } from "./options";
import { checkOptions } from "./target";
import { Refusals } from "./validators";
import { type Counts, filterOf, type Statement, type Write } from "./write";

/** Every miss means that another write landed, so this many writers to one document all get through. */
const MOST_ATTEMPTS = 200;
const LONGEST_PAUSE_MS = 50;

/** Keeps what the driver would otherwise send back as something else. */
const TO_SEND_AGAIN = { promoteLongs: false, useBigInt64: false, promoteBuffers: false, bsonRegExp: true };

export interface Outcome extends Counts {
  /** Set when an upsert inserted. */
  upserted?: { id: unknown };
  value?: Document | null;
}

/** Chooses a document, checks it and writes it; and starts again if it changed in between. */
export async function writeOne(write: Write): Promise<Outcome> {
  for (let attempt = 0; attempt < MOST_ATTEMPTS; attempt++) {
    const rows: Uint8Array[] = [];
    for await (const row of write.rows(2)) rows.push(row);
    if (rows.length === 0) return { matched: 0, modified: 0 };
    const refusals = new Refusals();
    const [statement] = await write.check(rows, refusals);
    refusals.throwAny();
    const outcome = await sendOne(write, statement!);
    if (outcome.matched > 0) return outcome;
    if (attempt > 0) await sleep(Math.random() * Math.min(2 ** attempt, LONGEST_PAUSE_MS));
  }
  throw new RolepipeError(
    "WRITE_CONFLICT",
    "the document kept changing between the check and the write; nothing was written",
  );
}

export async function sendOne(write: Write, statement: Statement): Promise<Outcome> {
  const { call, plan, target } = write;
  const filter = filterOf(statement);
  if (!call.returns) return write.send(filter, statement.update, false);

  const { view } = statement.verdicts[0]!;
  const decoding = pick(call.options, DECODING);
  const isProjected = plan.projection.length > 0;
  const options = {
    ...write.statementOptions,
    ...(isProjected ? TO_SEND_AGAIN : decoding),
    projection: view ?? { _id: 1 },
  };
  const found = await (call.kind === "delete"
    ? target.collection.findOneAndDelete(filter, options)
    : target.collection.findOneAndUpdate(filter, statement.update, { ...options, returnDocument: call.returns }));
  const counts = { matched: found ? 1 : 0, modified: 0 };
  if (!found || !view) return counts;
  if (!isProjected) return { ...counts, value: found };
  // The caller's projection can compute, so it runs only on the masked document.
  const pipeline = [{ $documents: { $literal: [found] } }, ...plan.projection];
  const [value] = await target.db.aggregate(pipeline, { ...checkOptions(call.options), ...decoding }).toArray();
  return { ...counts, value: value ?? null };
}
