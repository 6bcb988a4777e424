import { type AnyBulkWriteOperation, BSON } from "mongodb";
import { AuthorizationError, RolepipeError, SchemaError } from "../errors";
import { statementOptions, pick } from "./options";
import { inTransaction } from "./target";
import { Refusals } from "./validators";
import { type Counts, filterOf, type Statement, type Write } from "./write";
import { sendOne, writeOne } from "./write-one";

const BATCH_ROWS = 1000;
const BATCH_BYTES = 4 * 1024 * 1024;
const MOST_REFUSALS = 1000;
/** A bulk write does not say which statement missed. Up to this many documents, each gets its own. */
const MOST_SENT_SINGLY = 100;

/** Holds one batch at a time. A write of more than one is checked whole, and then again as it is made. */
export async function writeMany(write: Write): Promise<Counts> {
  const total = { matched: 0, modified: 0 };
  const add = ({ matched, modified }: Counts): void => {
    total.matched += matched;
    total.modified += modified;
  };
  const canMiss = !inTransaction(write.call.options);
  let missed = 0;
  const sendBatch = async (statements: Statement[]): Promise<void> => {
    const counts = await sendInBulk(write, statements);
    if (statements.some(({ fragile }) => fragile)) missed += countOf(statements) - counts.matched;
    add(counts);
  };

  // A delete refuses nothing: it passes over what it may not remove.
  const checked = write.call.kind === "delete" ? undefined : await checkAll(write);
  if (!checked) {
    for await (const rows of batches(write)) await sendBatch(await write.check(rows, new Refusals()));
  } else if (canMiss && countOf(checked) <= MOST_SENT_SINGLY && checked.some(({ fragile }) => fragile)) {
    for (const statement of checked) {
      for (const verdict of statement.verdicts) add(await sendOrRetry(write, { ...statement, verdicts: [verdict] }));
    }
  } else {
    await sendBatch(checked);
  }
  if (missed > 0) {
    const message =
      `${missed} document(s) changed between the check and the write, and were not written; ${total.matched} were. ` +
      "Use a transaction to write all or none";
    throw new RolepipeError("WRITE_CONFLICT", message);
  }
  return total;
}

function countOf(statements: Statement[]): number {
  return statements.reduce((count, { verdicts }) => count + verdicts.length, 0);
}

/** Throws if any document is refused. Gives the statements if there was no more than one batch. */
async function checkAll(write: Write): Promise<Statement[] | undefined> {
  const refusals = new Refusals();
  let statements: Statement[] | undefined = [];
  let seen = 0;
  for await (const rows of batches(write)) {
    const passed = await write.check(rows, refusals, seen);
    statements = seen === 0 ? passed : undefined;
    seen += rows.length;
    if (refusals.count >= MOST_REFUSALS) break;
  }
  refusals.throwAny();
  return statements;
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

async function sendOrRetry(write: Write, statement: Statement): Promise<Counts> {
  const counts = await sendOne(write, statement);
  if (counts.matched > 0) return counts;
  try {
    return await writeOne(write.narrowedTo(statement.verdicts[0]!.id));
  } catch (error) {
    // Others may be written already, and these two errors promise that nothing was.
    if (error instanceof AuthorizationError || error instanceof SchemaError) return counts;
    throw error;
  }
}

async function sendInBulk(write: Write, statements: Statement[]): Promise<Counts> {
  const { call, target } = write;
  const commands: AnyBulkWriteOperation[][] = [];
  let bytes = Infinity;
  for (const statement of statements) {
    const filter = filterOf(statement);
    const operation =
      call.kind === "delete"
        ? { deleteMany: { filter } }
        : { updateMany: { filter, update: statement.update, ...pick(call.options, ["arrayFilters"]) } };
    const size = BSON.calculateObjectSize(operation);
    if ((bytes += size) > 2 * BATCH_BYTES) {
      commands.push([]);
      bytes = size;
    }
    commands.at(-1)!.push(operation);
  }
  const counts = { matched: 0, modified: 0 };
  for (const operations of commands) {
    const result = await target.collection.bulkWrite(operations, statementOptions(call.options));
    counts.matched += result.matchedCount + result.deletedCount;
    counts.modified += result.modifiedCount;
  }
  return counts;
}
