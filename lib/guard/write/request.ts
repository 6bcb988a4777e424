// The arguments of an update, a replacement or a delete as a request to the core, and its plan.

import { type Document, WriteConcern } from "mongodb";
import type { CallOptions } from "../../core";
import type { Isolation, PlannedWrite, WriteChange, WritePlan, WriteRequest } from "../../core/protocol";
import { changeText, queryText } from "../../core/query";
import { QueryError, RolepipeError } from "../../errors";
import { type Encoder, Mode, NO_TEXT } from "../../wire/encode";
import type { Call } from "../call";
import type { Change } from "../guard";
import { pick } from "../options";
import { knownIndexes, type Listing, listIndexes } from "../server/indexes";
import { consult, lookupRunner } from "../server/lookups";
import { Memory } from "../server/memory";
import { KnownKeys } from "../server/preflight";
import { clusterText, forbidsJoins, learnSharding } from "../server/sharding";
import { takeDefaults } from "./defaults";
import { copyToStore } from "./new-document";
import { Progress } from "./progress";
import { stampedChange } from "./stamps";

/** With more keys than this, an `updateMany` is checked after all. */
const MOST_KEY_BYTES = 2 * 1024 * 1024;

/** A write's arguments, each read once. */
export interface UnplannedWrite {
  call: Call;
  /** With its stamps. */
  change: Change;
  /** The update as the caller gave it, for an error to quote. A stamp can be hidden. */
  given: Document | undefined;
  /** For an upsert: what makes the new document, which has no stamps yet, and the paths of its defaults. */
  toInsert: { update: Document; change: WriteChange; defaults: string[] | undefined } | undefined;
  request: WriteRequest;
  encoder: Encoder;
  progress: Progress;
  /** The indexes, where they were listed for this call. */
  listing?: Listing;
}

export interface Write extends UnplannedWrite {
  plan: WritePlan;
}

export function readArguments(call: Call, change: Change): UnplannedWrite {
  const { kind, filter, many, returns = "nothing" } = change;
  const { options, guard } = call;
  // Without an answer, a statement whose precondition failed could not be told from one that landed.
  if ((WriteConcern.fromOptions({ writeConcern: options.writeConcern }) ?? guard.collection.writeConcern)?.w === 0) {
    const message = "a guarded update or delete must be acknowledged";
    throw new QueryError("UNSUPPORTED_OPTION", message, "options.writeConcern");
  }
  if (filter === undefined) throw new QueryError("INVALID_QUERY", "expected a filter object", "filter");
  const isReplacement = kind === "replace";
  const isUpsert = options.upsert === true;
  const given =
    kind === "delete" ? undefined : copyToStore(call, change.update, isReplacement ? "replacement" : "update");
  const update = given && stampedChange(call, given, isReplacement);
  const { paths: defaults, pushedByUser: pushed, toInsert } = takeDefaults(call, change.update) ?? {};
  const { user, encoder } = call.boundUser();
  const use = { action: isUpsert ? "upsert" : "write", ignoreUndefined: call.ignoreUndefined } as const;
  const query = queryText({ filter, ...pick(options, ["sort", "projection"]) }, encoder, use);
  const encoded = (value: Document | undefined): WriteChange => {
    if (kind === "delete") return { kind };
    const text = changeText(value, isReplacement, encoder);
    if (kind === "replace") return { kind, replacement: text, isUpsert };
    const pushedByUser = pushed ? changeText(copyToStore(call, { $push: pushed }, "update"), false, encoder) : null;
    return {
      kind,
      update: text,
      arrayFilters: encoder.encode(options.arrayFilters, Mode.Filter),
      pushedByUser,
      isUpsert,
    };
  };
  const request: WriteRequest = {
    user,
    change: encoded(update),
    cardinality: many ? { kind: "many", only: null, isStreamed: false } : { kind: "one", returns },
    query,
    hint: encoder.encodeSetting(options.hint),
    indexes: knownIndexes(call),
    hasFreshIndexes: false,
    isCollated: false,
    isolation: isolationOf(call),
    keys: NO_TEXT,
  };
  const inserted = toInsert ? copyToStore(call, toInsert, "replacement") : given!;
  const upserting = isUpsert
    ? { update: inserted, change: inserted === update ? request.change : encoded(inserted), defaults }
    : undefined;
  return {
    call,
    change: { ...change, update },
    given,
    toInsert: upserting,
    request,
    encoder,
    progress: new Progress(),
  };
}

function isolationOf(call: Call): Isolation {
  if (call.inOwnTransaction) return "ownTransaction";
  return call.inTransaction ? "callersTransaction" : "preconditions";
}

export function withRequest<W extends UnplannedWrite>(write: W, changes: Partial<WriteRequest>): W {
  return { ...write, request: { ...write.request, ...changes } };
}

/** The same write, in the session of `call`. Without `progress`, it is one that will be rolled back. */
export function movedTo<W extends UnplannedWrite>(write: W, call: Call, progress = new Progress()): W {
  return withRequest({ ...write, call, progress }, { isolation: isolationOf(call) });
}

export function withListing(write: UnplannedWrite, listing: Listing): UnplannedWrite {
  return { ...withRequest(write, { indexes: listing.indexes, hasFreshIndexes: true }), listing };
}

/** A write to many, for the documents with these keys alone if they are given. With `isStreamed`, it writes while later documents are unread. */
export function narrowed(write: Write, ids: unknown[] | undefined, isStreamed = false): UnplannedWrite {
  const { cardinality } = write.request;
  if (cardinality.kind === "one") return write;
  const encoder = write.encoder.copy();
  const only = ids ? encoder.encode(ids, Mode.Data) : cardinality.only;
  return withRequest({ ...write, encoder }, { cardinality: { kind: "many", only, isStreamed } });
}

/** Whether it checks again some of the documents that a write to many chose. */
export function isRecheck({ request: { cardinality } }: Write): boolean {
  return cardinality.kind === "many" && cardinality.only !== null;
}

/** `shared` has the user's keys for all the operations of a bulk write. */
export async function planned(write: UnplannedWrite, shared?: KnownKeys): Promise<Write> {
  const { call } = write;
  await learnSharding(call);
  // A plan can be made in one transaction and used in another, so its `select` gets the user's keys only when it is run.
  const cluster = clusterText(call, false);
  const mayListKeys = call.guard.rules.targets.length > 0 && !forbidsJoins(call);
  const memory = mayListKeys && !shared ? new Memory(call, write.change.kind) : undefined;
  const own = memory && new KnownKeys(memory.manyKeys);
  const keys = mayListKeys ? (shared ?? own) : undefined;
  for (;;) {
    // Only the plan needs the keys, so the check's request stays as it is.
    const encoder = keys ? write.encoder.copy() : write.encoder;
    const request = keys ? { ...write.request, keys: keys.text(encoder) } : write.request;
    let reply = call.guard.core.plan("planWrite", request, encoder, cluster);
    if (reply.status === "needsData") reply = await plannedWithData(call, request, { encoder, cluster });
    if (reply.status === "ready") {
      call.state.routing ??= reply.plan.routing;
      return { ...write, plan: reply.plan };
    }
    if (reply.status === "needsKeys" && keys) {
      await keys.ask(call, "check", reply);
      memory?.noteKeys(keys);
    } else if (write.request.hasFreshIndexes) {
      throw new RolepipeError("INTERNAL", "internal error: a write cannot be planned");
    } else write = withListing(write, await listIndexes(call));
  }
}

async function plannedWithData(call: Call, write: WriteRequest, options: CallOptions): Promise<PlannedWrite> {
  const ask = (mayListKeys: boolean): Promise<{ reply: PlannedWrite }> =>
    consult(call, "planWithData", { write, mayListKeys }, lookupRunner(call, "check", MOST_KEY_BYTES), options);
  const { reply } = await ask(true).catch((error: unknown) =>
    error instanceof QueryError && error.code === "TOO_LARGE" ? ask(false) : Promise.reject(error),
  );
  return reply;
}
