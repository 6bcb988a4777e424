import { type Document, WriteConcern } from "mongodb";
import type { Lookup } from "../core";
import { QueryError } from "../errors";
import { changeText } from "../query";
import type { Request } from "../request";
import { Mode } from "../wire/encode";
import { asObjects } from "../wire/snapshot";
import type { Call } from "./call";
import { copyToStore } from "./insert";
import { rawRows } from "./lookups";
import { pick } from "./options";
import type { Progress } from "./progress";
import { checkRunner, type Rehearsal } from "./rehearsal";
import type { PlannedProjection } from "./returned";
import type { Secrecy } from "./server-errors";
import { type PlannedStatement, Sender, type Statement, type Verdict } from "./statements";
import { isRefusedByHooks } from "./update-hooks";
import type { Refusals } from "./validators";

export interface Change {
  kind: "update" | "replace" | "delete";
  filter: unknown;
  /** The update or the replacement. */
  update?: Document;
  many?: boolean;
  returns?: "before" | "after";
}

export interface Plan {
  /** The filter of the documents that can be written without a read. */
  direct: Document | null;
  /** Under a collation, `direct` could match nothing where it should, and then would not fail. */
  directMayMiss: boolean;
  /** The pipeline of the documents to check, unless `direct` is the whole write. */
  select: Document[] | null;
  projection: PlannedProjection | null;
  secrecy: Secrecy | null;
  /** Writing one document can change the role of another. */
  readsItself: boolean;
}

/** The outcome of the check, for the first of the rows that it was given. */
export interface Checked {
  verdicts: Verdict[];
  statements: Statement[];
  refusedIds: unknown[];
  /** About the bytes that it takes to keep. */
  size: number;
}

/** Reads a write's arguments, each of them once. */
export function readChange(call: Call, given: Change): { change: Change; request: Request } {
  const { kind, filter, many, returns } = given;
  const { options, guard } = call;
  // Without an answer, a statement that missed could not be told from one that landed.
  if ((WriteConcern.fromOptions({ writeConcern: options.writeConcern }) ?? guard.collection.writeConcern)?.w === 0) {
    const message = "a guarded update or delete must be acknowledged";
    throw new QueryError("UNSUPPORTED_OPTION", message, "options.writeConcern");
  }
  if (filter === undefined) throw new QueryError("INVALID_QUERY", "expected a filter object", "filter");
  const update =
    kind === "delete" ? undefined : copyToStore(call, given.update, kind === "replace" ? "replacement" : "update");
  const request = call
    .request()
    .addSetting("kind", kind)
    .addSetting("many", many)
    .addSetting("returns", returns)
    .addSetting("upsert", options.upsert)
    .addQuery({ filter, ...pick(options, ["sort", "projection"]) })
    .add("arrayFilters", options.arrayFilters, Mode.Filter);
  if (kind !== "delete") request.addText("update", changeText(update, kind === "replace", request.encoder));
  return { change: { ...given, update }, request };
}

/** An update, replacement or delete: its plan and its check. */
export class Write {
  readonly request: Request;
  readonly plan: Plan;
  readonly sender: Sender;
  readonly #given: Request;

  constructor(
    readonly call: Call,
    readonly change: Change,
    given: Request,
    readonly progress: Progress,
  ) {
    this.#given = given;
    this.request = call.inTransaction ? given.copy().addSetting("inTransaction", true) : given;
    this.plan = call.guard.core.plan("planWrite", this.request);
    this.sender = new Sender(call, change.update, this.plan.secrecy);
  }

  /** The same write, for one of the documents that it chose. */
  narrowedTo(id: unknown): Write {
    const request = this.#given.copy().add("only", id, Mode.Data);
    return new Write(this.call, { ...this.change, many: false }, request, this.progress);
  }

  /** The same write, for when documents are written while later ones are still to be read. */
  streamed(): Write {
    return new Write(this.call, this.change, this.#given.copy().addSetting("streamed", true), this.progress);
  }

  /** The same write, in a transaction of ours. It is written only once that commits, so it has its own progress. */
  within(call: Call, progress: Progress): Write {
    return new Write(call, this.change, this.#given, progress);
  }

  rows(batchSize: number): AsyncIterable<Uint8Array> | Uint8Array[] {
    const { guard } = this.call;
    const options = { ...this.call.checkOptions(), batchSize };
    return this.plan.select
      ? rawRows(guard, { collection: guard.rules.name, pipeline: this.plan.select }, options)
      : [];
  }

  /** Judges at least the first of the rows. Those that fail go to `refusals`, numbered from `firstIndex`. */
  async check(rows: Uint8Array[], refusals: Refusals, firstIndex = 0): Promise<Checked> {
    const { call, change } = this;
    type Answer = { verdicts: Verdict[]; statements: PlannedStatement[] };
    const { result, size } = await call.guard.core.callWithLookups<Answer, Lookup | Rehearsal>(
      "checkWrite",
      this.request,
      checkRunner(this),
      { rows: Buffer.concat(rows) },
    );
    await call.giveWay();
    const { verdicts, statements } = result;
    const differences = new Map(statements.map(({ rows: [row], replacement }) => [row, replacement?.difference]));
    const refused = new Set<number>();
    for (const [row, verdict] of verdicts.entries()) {
      const [index, { id, issues }] = [firstIndex + row, verdict];
      if (issues.length > 0) {
        refusals.addUnauthorized({ index, id: asObjects(id), issues });
        refused.add(row);
      } else if (change.update && call.guard.rules.judgesUpdates) {
        await call.giveWay();
        const candidate = {
          index,
          row: rows[row]!,
          verdict,
          update: differences.get(row) ?? change.update,
          isReplacement: change.kind === "replace",
        };
        if (await isRefusedByHooks(call, candidate, refusals)) refused.add(row);
      }
    }
    await call.giveWay();
    const passed = statements.flatMap(({ rows: members, ...statement }) => {
      const ids = members.filter((row) => !refused.has(row)).map((row) => verdicts[row]!.id);
      return ids.length > 0 ? [{ ...statement, ids }] : [];
    });
    return { verdicts, statements: passed, refusedIds: [...refused].map((row) => verdicts[row]!.id), size };
  }
}
