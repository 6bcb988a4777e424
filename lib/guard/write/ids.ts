// Lists of the ids that name documents, and what has become of those. An id is the document's `_id`, or on a sharded
// collection an array of that and the values of its shard key. No `_id` is an array.

import { RolepipeError } from "../../errors";
import { Mode } from "../../wire/encode";
import { serialize } from "../../wire/values";
import type { Call } from "../call";
import { asRead } from "../guard";
import { aggregate } from "../server/execute";
import { consult, lookupRunner } from "../server/lookups";
import { shardKeyOf } from "../server/sharding";

const IDS_PER_CHUNK = 1000;

/** The `_id` alone. */
export function bareId(id: unknown): unknown {
  return Array.isArray(id) ? id[0] : id;
}

export function keyOfId(id: unknown): string {
  return Buffer.from(serialize({ id })).toString("latin1");
}

export function sharedIdError(): RolepipeError {
  const message = "the write has met two documents with one _id on different shards. State the collection's shardKey";
  return new RolepipeError("WRITE_CONFLICT", message);
}

/** It is kept as BSON, since a write can have millions. */
export class Ids {
  count = 0;
  readonly #chunks: Uint8Array[] = [];
  readonly #latest: unknown[] = [];

  add(ids: unknown[]): void {
    this.count += ids.length;
    for (const id of ids) {
      this.#latest.push(id);
      if (this.#latest.length === IDS_PER_CHUNK) this.#chunks.push(serialize({ ids: this.#latest.splice(0) }));
    }
  }

  /** Their `_id`s, as the application's client would read them. */
  read({ guard }: Call): unknown[] {
    return [...this.#chunks, serialize({ ids: this.#latest })].flatMap((chunk): unknown[] =>
      asRead(guard, chunk).ids.map(bareId),
    );
  }

  /** As they are stored. */
  exact({ guard }: Call): unknown[] {
    const unpacked = this.#chunks.flatMap((rows): unknown[] => guard.core.call("spellOut", {}, { rows }).ids);
    return [...unpacked, ...this.#latest];
  }
}

/** One for each document that is found. */
export async function stillStored(call: Call, ids: unknown[]): Promise<unknown[]> {
  const values = Array.isArray(ids[0]) ? shardKeyOf(call).map((path) => ({ $ifNull: [`$${path}`, null] })) : [];
  const index = { $indexOfArray: [{ $literal: ids }, values.length > 0 ? ["$_id", ...values] : "$_id"] };
  const pipeline = [{ $match: { _id: { $in: ids.map(bareId) } } }, { $project: { _id: 0, index } }];
  const places = (await aggregate(call, "check", pipeline).toArray()).map((row) => Number(row.index));
  return places.filter((place) => place >= 0).map((place) => ids[place]);
}

/** Of the documents that a check chose and a second one did not: those that are still stored, and have lost their role. */
export async function withoutRole(call: Call, first: unknown[], second: unknown[]): Promise<unknown[]> {
  const chosen = new Set(second.map(keyOfId));
  const missing = first.filter((id) => !chosen.has(keyOfId(id)));
  const lost: unknown[] = [];
  for (let start = 0; start < missing.length; start += IDS_PER_CHUNK) {
    const ids = await stillStored(call, missing.slice(start, start + IDS_PER_CHUNK));
    const { user, encoder } = call.boundUser();
    const request = { user, ids: encoder.encode(ids.map(bareId), Mode.Data) };
    const { reply } = await consult(call, "permissions", request, lookupRunner(call, "check"), { encoder });
    lost.push(...ids.filter((_, index) => !reply[index]));
  }
  return lost;
}
