import { type BSON, type Document, WriteConcern } from "mongodb";
import { QueryError } from "../errors";
import type { Request } from "../request";
import type { UpdateResult } from "../schema";
import { Mode } from "../wire/encode";
import { snapshot } from "../wire/snapshot";
import { entriesOf } from "../wire/values";
import { ignoresUndefined } from "./insert";
import { type Options, pick, statementOptions } from "./options";
import { asRead, checkOptions, inTransaction, lookupRunner, rawRows, type Target } from "./target";
import { contextOf, type Issues, issuesOfValidator, type Refusals } from "./validators";

export interface WriteCall {
  kind: "update" | "replace" | "delete";
  filter: unknown;
  /** The update or the replacement. */
  change?: Document;
  many?: boolean;
  returns?: "before" | "after";
  options: Options;
}

export interface Plan {
  /** The filter of the documents that can be written without a read. */
  direct: Document | null;
  /** The pipeline of the documents to check, unless `direct` settles the write. */
  select: Document[] | null;
  /** The stages of the caller's projection. */
  projection: Document[];
}

export interface Verdict {
  id: unknown;
  role: number;
  issues: Issues;
  /** The projection for the returned document. Absent where the user may not see it. */
  view?: Document;
  result?: Omit<UpdateResult, "after"> & { after: BSON.Binary };
}

/** Documents that passed the check, and the conditions under which they did. */
export interface Statement {
  verdicts: Verdict[];
  conditions: Document[];
  update: Document;
  /** A concurrent change can make it miss, though the user may still write. */
  fragile: boolean;
}

interface Checked {
  verdicts: Verdict[];
  statements: { rows: number[]; conditions: Document[]; update: Document | null; fragile: boolean }[];
}

export interface Counts {
  matched: number;
  modified: number;
}

/** An update, replacement or delete: its private copy of the arguments, its plan and its check. */
export class Write {
  readonly plan: Plan;

  private constructor(
    readonly target: Target,
    readonly call: WriteCall,
    readonly request: Request,
  ) {
    this.plan = target.core.plan("planWrite", request);
  }

  static prepare(target: Target, given: WriteCall): Write {
    const { kind, filter, many, returns } = given;
    const options = { ...given.options };
    // Without an answer, a statement that missed could not be told from one that landed.
    if ((WriteConcern.fromOptions({ writeConcern: options.writeConcern }) ?? target.collection.writeConcern)?.w === 0) {
      throw new QueryError(
        "UNSUPPORTED_OPTION",
        "a guarded update or delete must be acknowledged",
        "options.writeConcern",
      );
    }
    if (filter === undefined) throw new QueryError("INVALID_QUERY", "expected a filter object", "filter");
    const change = snapshot(
      given.change,
      kind === "replace" ? "replacement" : "update",
      ignoresUndefined(target, options),
    );
    const request = target.core
      .request(target.rules, target.payload)
      .addSetting("kind", kind)
      .addSetting("many", many)
      .addSetting("returns", returns)
      .addSetting("inTransaction", inTransaction(options))
      .addQuery({ filter, ...pick(options, ["sort", "projection"]) })
      .add("update", change, Mode.Filter)
      .add("arrayFilters", options.arrayFilters, Mode.Filter);
    options.arrayFilters &&= snapshot(options.arrayFilters, "arrayFilters");
    return new Write(target, { ...given, change: change!, options }, request);
  }

  /** The same write, for one of the documents that it chose. */
  narrowedTo(id: unknown): Write {
    return new Write(this.target, { ...this.call, many: false }, this.request.copy().add("only", id, Mode.Data));
  }

  get statementOptions(): Options {
    return { ...statementOptions(this.call.options), ...pick(this.call.options, ["arrayFilters"]) };
  }

  rows(batchSize: number): AsyncIterable<Uint8Array> | Uint8Array[] {
    const { db, rules } = this.target;
    const options = { ...checkOptions(this.call.options), batchSize };
    return this.plan.select ? rawRows(db, { collection: rules.name, pipeline: this.plan.select }, options) : [];
  }

  /** The statements for the rows that pass. The others go to `refusals`, numbered from `firstIndex`. */
  async check(rows: Uint8Array[], refusals: Refusals, firstIndex = 0): Promise<Statement[]> {
    const { core, db } = this.target;
    const lookups = lookupRunner(db, checkOptions(this.call.options));
    const { verdicts, statements } = await core.callWithLookups<Checked>(
      "checkWrite",
      this.request,
      lookups,
      Buffer.concat(rows),
    );
    const passed = new Set<number>();
    for (const { rows: members, update } of statements) {
      for (const row of members) {
        const isRefused = await this.#isRefusedByHooks(rows[row]!, verdicts[row]!, update, refusals, firstIndex + row);
        if (!isRefused) passed.add(row);
      }
    }
    verdicts.forEach(({ id, issues }, row) => refusals.addUnauthorized({ index: firstIndex + row, id, issues }));
    return statements
      .map(({ rows: members, conditions, update, fragile }) => ({
        verdicts: members.filter((row) => passed.has(row)).map((row) => verdicts[row]!),
        conditions,
        update: update ?? this.call.change!,
        fragile,
      }))
      .filter((statement) => statement.verdicts.length > 0);
  }

  async #isRefusedByHooks(
    row: Uint8Array,
    verdict: Verdict,
    update: Document | null,
    refusals: Refusals,
    index: number,
  ): Promise<boolean> {
    if (this.call.kind === "delete") return false;
    const { schema, validators } = this.target.rules;
    const stored = (): Document => asRead(this.target, row).d;
    const change = (): Document => snapshot(update ?? this.call.change!, "update");
    if (schema) {
      const { after: bytes, touched, hidden } = verdict.result!;
      const after = asRead(this.target, bytes.buffer);
      // A field that is set whole is shown as the caller gave it, as in an insert: a bigint stays one.
      for (const [name, value] of entriesOf(change().$set ?? {})) if (touched.includes(name)) after[name] = value;
      if (refusals.addInvalid(index, await schema.issuesOfUpdate(stored, { after, touched, hidden }))) return true;
    }
    const { update: validator, updateFields } = validators[verdict.role] ?? {};
    if (!validator) return false;
    const document = updateFields ? pick(stored(), ["_id", ...updateFields]) : stored();
    const context = contextOf(this.target, "update", this.call.options);
    const issues = await issuesOfValidator(() => validator(context, document, change()));
    return refusals.addUnauthorized({ index, id: verdict.id, issues });
  }

  /** Sends one statement as it is. */
  async send(filter: Document, update = this.call.change!, many = this.call.many): Promise<Counts> {
    const { collection } = this.target;
    if (this.call.kind === "delete") {
      const { deletedCount } = await collection[many ? "deleteMany" : "deleteOne"](filter, this.statementOptions);
      return { matched: Number(deletedCount), modified: 0 };
    }
    const result = await collection[many ? "updateMany" : "updateOne"](filter, update, this.statementOptions);
    return { matched: Number(result.matchedCount), modified: Number(result.modifiedCount) };
  }
}

export function filterOf({ verdicts, conditions }: Pick<Statement, "verdicts" | "conditions">): Document {
  const ids = verdicts.map(({ id }) => id);
  return { _id: ids.length === 1 ? { $eq: ids[0] } : { $in: ids }, ...(conditions.length > 0 && { $and: conditions }) };
}
