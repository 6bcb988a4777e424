import { type Document, WriteConcern } from "mongodb";
import { QueryError } from "../errors";
import type { Verdict, WritePlan, WriteRequest } from "../protocol";
import { changeText, queryText } from "../query";
import { type Encoder, Mode } from "../wire/encode";
import { asObjects } from "../wire/snapshot";
import type { Call } from "./call";
import { knownIndexes } from "./indexes";
import { copyToStore } from "./insert";
import { rawRows } from "./lookups";
import { pick } from "./options";
import type { Progress } from "./progress";
import { checkRunner } from "./rehearsal";
import { Sender, type Statement } from "./statements";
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

/** A write's arguments, each read once. */
export interface Arguments {
  change: Change;
  request: WriteRequest;
  encoder: Encoder;
}

/** The outcome of the check, for the first of the rows that it was given. */
export interface Checked {
  verdicts: Verdict[];
  statements: Statement[];
  refusedIds: unknown[];
  /** About the bytes that it takes to keep. */
  size: number;
}

export function readArguments(call: Call, given: Change): Arguments {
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
  const { user, encoder } = call.asker();
  const request: WriteRequest = {
    user,
    kind,
    query: queryText({ filter, ...pick(options, ["sort", "projection"]) }, encoder),
    update: changeText(update, kind === "replace", encoder),
    arrayFilters: encoder.encode(options.arrayFilters, Mode.Filter),
    indexes: knownIndexes(call),
    returns: returns ?? "nothing",
    isMany: many ?? false,
    isUpsert: options.upsert ?? false,
    isCollated: false,
    inTransaction: call.inTransaction,
    isStreamed: false,
    only: null,
  };
  return { change: { ...given, update }, request, encoder };
}

/** An update, replacement or delete: its plan and its check. */
export class Write implements Arguments {
  readonly change: Change;
  readonly request: WriteRequest;
  readonly encoder: Encoder;
  readonly plan: WritePlan;
  readonly sender: Sender;

  constructor(
    readonly call: Call,
    { change, request, encoder }: Arguments,
    readonly progress: Progress,
  ) {
    this.change = change;
    this.request = request;
    this.encoder = encoder;
    this.plan = call.guard.core.plan("planWrite", request, encoder);
    this.sender = new Sender(call, change.update, this.plan.secrecy);
  }

  /** The same write, for one of the documents that it chose. */
  narrowedTo(id: unknown): Write {
    const encoder = this.encoder.copy();
    const request = { ...this.request, only: encoder.encode(id, Mode.Data) };
    return new Write(this.call, { change: { ...this.change, many: false }, request, encoder }, this.progress);
  }

  /** The same write, for when documents are written while later ones are still to be read. */
  streamed(): Write {
    return new Write(this.call, { ...this, request: { ...this.request, isStreamed: true } }, this.progress);
  }

  /** The same write, in a transaction of ours. It is written only once that commits, so it has its own progress. */
  within(call: Call, progress: Progress): Write {
    return new Write(call, { ...this, request: { ...this.request, inTransaction: true } }, progress);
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
    const options = { encoder: this.encoder, rows: Buffer.concat(rows) };
    const { reply, size } = await call.guard.core.callWithDatabase(
      "checkWrite",
      this.request,
      checkRunner(call, this.sender),
      options,
    );
    await call.giveWay();
    const { verdicts, statements } = reply;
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
