// Calls a collection's `verify` with what a transaction has written.

import type { Document } from "mongodb";
import { AuthorizationError, QueryError } from "../../errors";
import type { Call, Changes } from "../call";
import { storedIn } from "../hooks/changes";
import { issuesOfValidator } from "../hooks/validators";
import { isAboutTransaction, noteThrownByApp } from "../server/codes";
import { Ids, keyOfId } from "./ids";

/** Of the documents that `verify` is given. */
const MOST_BYTES = 64 * 1024 * 1024;

export function tooLargeToVerify(cause?: unknown): QueryError {
  const message =
    "verify needs the whole write in one transaction, and it is too large for that; write fewer documents";
  return Object.assign(new QueryError("TOO_LARGE", message), cause === undefined ? {} : { cause });
}

/** What one attempt has checked. In a transaction, that is what it writes. */
export class CheckedChanges implements Changes {
  readonly inserted = new Ids();
  /** Each document as it was first seen, by its key. */
  readonly #updated = new Map<string, Uint8Array>();
  readonly #deleted = new Map<string, Uint8Array>();
  #bytes = 0;

  /** From now on, the checks of `call` note their documents here. */
  constructor(private readonly call: Call) {
    call.state.toVerify = this;
  }

  addInserted(ids: unknown[]): void {
    this.inserted.add(ids);
  }

  addChanged(isDelete: boolean, id: unknown, row: Uint8Array): void {
    const rows = isDelete ? this.#deleted : this.#updated;
    const key = keyOfId(id);
    if (rows.has(key)) return;
    rows.set(key, row);
    this.#bytes += row.length;
    if (this.#bytes > MOST_BYTES) throw tooLargeToVerify();
  }

  /** Throws its refusal. It is not asked about a write that has changed nothing. */
  async verify(): Promise<void> {
    if (this.inserted.count + this.#updated.size + this.#deleted.size === 0) return;
    const { call } = this;
    const { guard, state, payload, options } = call;
    const { verify, name: collection } = guard.rules;
    const { client, databaseName: database } = guard.db;
    const context = { database, collection, accessData: payload.accessData(), client, session: options.session! };
    const read = (rows: Map<string, Uint8Array>): Document[] => Array.from(rows.values(), (row) => storedIn(call, row));
    const inserted = this.inserted.read(call);
    const ask = (): unknown =>
      verify!(context, { inserted, updated: read(this.#updated), deleted: read(this.#deleted) } as never);
    const start = performance.now();
    const giveBack = call.transactions?.connection?.lend();
    try {
      const issues = await issuesOfValidator(ask, "the collection's verify refused the write");
      if (issues.length > 0) throw new AuthorizationError([{ index: 0, issues }]);
    } catch (error) {
      // A conflict on a document that it wrote is a cause for another attempt.
      if (!isAboutTransaction(error)) noteThrownByApp(error);
      throw error;
    } finally {
      giveBack?.();
      state.hookMs += performance.now() - start;
    }
    await call.giveWay();
  }
}
