// Lists of `_id`s, and what has become of their documents.

import { Mode } from "../../wire/encode";
import { serialize } from "../../wire/values";
import type { Call } from "../call";
import { asRead } from "../guard";
import { aggregate } from "../server/execute";
import { lookupRunner } from "../server/lookups";

const IDS_PER_CHUNK = 1000;

export function keyOfId(id: unknown): string {
  return Buffer.from(serialize({ id })).toString("latin1");
}

/** It is kept as BSON, since a write can have millions. */
export class Ids {
  count = 0;
  readonly #chunks: Uint8Array[] = [];
  readonly #latest: unknown[] = [];

  add(ids: unknown[]): void {
    this.count += ids.length;
    for (const id of ids) {
      if (this.#latest.push(id) === IDS_PER_CHUNK) this.#chunks.push(serialize({ ids: this.#latest.splice(0) }));
    }
  }

  /** As the application's client would read them. */
  read({ guard }: Call): unknown[] {
    return [...this.#chunks, serialize({ ids: this.#latest })].flatMap((chunk): unknown[] => asRead(guard, chunk).ids);
  }

  /** As they are stored. */
  exact({ guard }: Call): unknown[] {
    const unpacked = this.#chunks.flatMap((rows): unknown[] => guard.core.call("spellOut", {}, { rows }).ids);
    return [...unpacked, ...this.#latest];
  }
}

export async function stillStored(call: Call, ids: unknown[]): Promise<unknown[]> {
  const index = { $indexOfArray: [{ $literal: ids }, "$_id"] };
  const pipeline = [{ $match: { _id: { $in: ids } } }, { $project: { _id: 0, index } }];
  return (await aggregate(call, "check", pipeline).toArray()).map((row) => ids[Number(row.index)]);
}

/** Of the documents that a check chose and a second one did not: those that are still stored, and have lost their role. */
export async function withoutRole(call: Call, first: unknown[], second: unknown[]): Promise<unknown[]> {
  const chosen = new Set(second.map(keyOfId));
  const missing = first.filter((id) => !chosen.has(keyOfId(id)));
  const lost: unknown[] = [];
  for (let start = 0; start < missing.length; start += IDS_PER_CHUNK) {
    const ids = await stillStored(call, missing.slice(start, start + IDS_PER_CHUNK));
    const { user, encoder } = call.boundUser();
    const request = { user, ids: encoder.encode(ids, Mode.Data) };
    const { reply } = await call.guard.core.callWithDatabase("permissions", request, lookupRunner(call, "check"), {
      encoder,
    });
    lost.push(...ids.filter((_, index) => !reply[index]));
  }
  return lost;
}
