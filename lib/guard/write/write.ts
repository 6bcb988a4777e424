import { type Document, WriteConcern } from "mongodb";
import { QueryError } from "../../errors";
import type { WritePlan, WriteRequest } from "../../core/protocol";
import { changeText, queryText } from "../../core/query";
import { type Encoder, Mode } from "../../wire/encode";
import type { Call } from "../call";
import { takeDefaults } from "./defaults";
import { knownIndexes, type Listing, requireSameTextIndex } from "../server/indexes";
import { copyToStore } from "./new-document";
import { rawRows } from "../server/lookups";
import { pick } from "../options";
import type { Progress } from "./progress";
import { stampedChange } from "./stamps";
import { Sender } from "./statements";
import { canTransact } from "../transaction/own";

export interface Change {
  kind: "update" | "replace" | "delete";
  filter: unknown;
  /** The update, its pipeline, or the replacement. */
  update?: Document;
  /** `update` as the caller gave it, for an error to quote. A stamp can be hidden. */
  given?: Document;
  /** For an upsert: `update` without its stamps, and as wire text. That is what makes the new document. */
  unstamped?: { update: Document; text: string };
  /** For an upsert: see `defaults.ts`. */
  defaults?: string[] | undefined;
  many?: boolean;
  returns?: "before" | "after";
}

/** A write's arguments, each read once. */
export interface Arguments {
  change: Change;
  request: WriteRequest;
  encoder: Encoder;
  /** The indexes, where they were listed for this call. */
  listing?: Listing;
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
  const isReplacement = kind === "replace";
  const copy =
    kind === "delete" ? undefined : copyToStore(call, given.update, isReplacement ? "replacement" : "update");
  const update = copy && stampedChange(call, copy, isReplacement);
  const { paths, pushedByUser, toInsert } = takeDefaults(given.update) ?? {};
  const { user, encoder } = call.boundUser();
  const request: WriteRequest = {
    user,
    kind,
    query: queryText({ filter, ...pick(options, ["sort", "projection"]) }, encoder, {
      action: options.upsert ? "upsert" : "write",
      ignoreUndefined: call.ignoreUndefined,
    }),
    update: changeText(update, isReplacement, encoder),
    arrayFilters: encoder.encode(options.arrayFilters, Mode.Filter),
    pushedByUser: pushedByUser
      ? changeText(copyToStore(call, { $push: pushedByUser }, "update"), false, encoder)
      : null,
    indexes: knownIndexes(call),
    hasFreshIndexes: false,
    hint: encoder.encodeSetting(options.hint),
    returns: returns ?? "nothing",
    isMany: many ?? false,
    isUpsert: options.upsert ?? false,
    isCollated: false,
    inTransaction: call.inTransaction,
    isStreamed: false,
    isIsolated: false,
    isReadById: false,
    isContended: false,
    trial: "notMade",
    only: null,
  };
  const inserted = toInsert ? copyToStore(call, toInsert, "replacement") : copy;
  const unstamped =
    request.isUpsert && inserted !== update
      ? { update: inserted!, text: changeText(inserted, isReplacement, encoder) }
      : undefined;
  return { change: { ...given, update, given: copy, unstamped, defaults: paths }, request, encoder };
}

export function changed(read: Arguments, changes: Partial<WriteRequest>): Arguments {
  const { change, request, encoder, listing } = read;
  return { change, request: { ...request, ...changes }, encoder, listing };
}

export function withListing(read: Arguments, listing: Listing): Arguments {
  return { ...changed(read, { indexes: listing.indexes, hasFreshIndexes: true }), listing };
}

/** An update, replacement or delete, and its plan. */
export class Write implements Arguments {
  readonly change: Change;
  readonly request: WriteRequest;
  readonly encoder: Encoder;
  readonly listing: Listing | undefined;
  readonly sender: Sender;

  constructor(
    readonly call: Call,
    { change, request, encoder, listing }: Arguments,
    readonly progress: Progress,
    readonly plan: WritePlan = call.guard.core.plan("planWrite", request, encoder),
  ) {
    this.change = change;
    this.request = request;
    this.encoder = encoder;
    this.listing = listing;
    this.sender = new Sender(call, change.update, plan.secrecy);
  }

  /** Whether its statement can hold values that the core has read, which must then keep their types. */
  get resendsStored(): boolean {
    const { kind, update } = this.change;
    return Array.isArray(update) || (kind === "replace" && this.call.guard.rules.dividedRoots.length > 0);
  }

  /** The same write to many, for some of the documents that it chose. */
  narrowedTo(ids: unknown[]): Write {
    const encoder = this.encoder.copy();
    const read = changed(this, { only: encoder.encode(ids, Mode.Data), isStreamed: false });
    return new Write(this.call, { ...read, encoder }, this.progress);
  }

  /** The same write, for when documents are written while later ones are still to be read. */
  streamed(): Write {
    return new Write(this.call, changed(this, { isStreamed: true }), this.progress);
  }

  /** The same write, for when other writers keep making it miss. */
  async contended(): Promise<Write> {
    if (!(await canTransact(this.call))) return this;
    return new Write(this.call, changed(this, { isContended: true }), this.progress, this.plan);
  }

  /** The same write, with other options for its commands. */
  by(call: Call): Write {
    return new Write(call, this, this.progress, this.plan);
  }

  /** The same write, in a transaction of ours. It is written only once that commits, so it has its own progress. */
  within(call: Call, progress: Progress): Write {
    return new Write(call, changed(this, { inTransaction: true, isIsolated: true }), progress);
  }

  rows(batchSize: number): AsyncIterable<Uint8Array> | Uint8Array[] {
    const { call, plan } = this;
    if (!plan.select) return [];
    const options = {
      ...call.checkOptions(),
      ...call.meaning(),
      ...(plan.selectHint && { hint: plan.selectHint }),
      batchSize,
    };
    const rows = rawRows(call.guard, { collection: call.guard.rules.name, pipeline: plan.select }, options);
    const { textCheck } = plan;
    return textCheck ? onceBegun(rows, () => requireSameTextIndex(call, textCheck, this.listing!)) : rows;
  }
}

/** Runs `check` when the first row, the end or an error has come, and before anyone learns which. */
async function* onceBegun(
  rows: AsyncGenerator<Uint8Array, void>,
  check: () => Promise<void>,
): AsyncGenerator<Uint8Array> {
  try {
    const first = await rows.next().finally(check);
    if (!first.done) yield first.value;
    yield* rows;
  } finally {
    await rows.return();
  }
}
