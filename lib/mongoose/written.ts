// What a document shows once it is saved: its stamps, and none of the defaults or stamps that its user may not read.

import type { ClientSession, Document } from "mongodb";
import { GuardedCollection } from "../guard/api/collection";
import { keyOfId } from "../guard/write/ids";
import { asShown, type Guard } from "../guard/guard";
import { savedDefaults, sources, valueAt } from "./defaults";
import type { FieldRules } from "./field-rules";
import { type HeldPath, heldPaths, hide, reveal } from "./hidden-defaults";
import type { HydratedDocument } from "./internals";
import { putStamp } from "./stamped";

interface Entry {
  /** Holds the `_id` as it is sent. A lean document gets its own during the write. */
  named: Document;
  /** A plain object is for `insertMany` with `lean`. */
  target: HydratedDocument | Document;
  /** Its defaults that some role of the user hides. */
  hideable: HeldPath[];
  isNew: boolean;
}

/** The documents that one call saves. */
export class Written {
  readonly #entries: Entry[] = [];

  constructor(
    private readonly guard: Guard,
    private readonly fieldRules: () => FieldRules,
  ) {}

  get isEmpty(): boolean {
    return this.#entries.length === 0;
  }

  /** Hides every hideable default before the write, since Mongoose can hand a document out even if that fails. */
  addNew(plain: Document, defaults: string[], isLean: boolean): void {
    const target = sources.get(plain) ?? (isLean ? plain : undefined);
    if (!target) return;
    // Every new document has these two, so they reveal nothing.
    const isUniversal = (path: string): boolean => path === "_id" || path === target.$__schema.options.versionKey;
    const paths = defaults.filter((path) => {
      const { mayHide, mayHideWritten } = this.fieldRules().at(path);
      return mayHide || (mayHideWritten && !isUniversal(path));
    });
    const hideable = target.$__ ? heldPaths(target as HydratedDocument, paths) : [];
    if (target.$__) hide(target as HydratedDocument, hideable, this.fieldRules);
    const { stampedOnCreate, stampedOnUpdate } = this.guard.rules;
    if (stampedOnCreate.length + stampedOnUpdate.length > 0 || this.#mayShow(hideable))
      this.#entries.push({ named: plain, target, hideable, isNew: true });
  }

  addUpdate(filter: Document, update: Document): void {
    const target = sources.get(update);
    if (!target) return;
    const added = savedDefaults.get(update)?.added ?? [];
    const hidden = added.filter((path) => this.fieldRules().at(path).mayHide);
    hide(target, heldPaths(target, hidden), this.fieldRules);
    if (this.guard.rules.stampedOnUpdate.length > 0)
      this.#entries.push({ named: filter, target, hideable: [], isNew: false });
  }

  async settle(write: Promise<unknown>, session?: ClientSession): Promise<unknown> {
    let result: unknown;
    try {
      result = await write;
    } catch (error) {
      // A part of a batch is written, and Mongoose hands those documents out.
      if ((error as Error | undefined)?.name === "MongoBulkWriteError") await this.#show(session, false);
      throw error;
    }
    if ((result as Document).insertedCount > 0 || (result as Document).matchedCount !== 0)
      await this.#show(session, true);
    return result;
  }

  async #show(session: ClientSession | undefined, isWhole: boolean): Promise<void> {
    const fieldRules = this.fieldRules();
    const needsRead = (entry: Entry): boolean =>
      (isWhole && this.#mayShow(entry.hideable)) ||
      [...this.#stampsOf(entry).keys()].some(
        (name) => fieldRules.at(name).mayHidePart && !fieldRules.at(name).mustHide,
      );
    const views = await this.#viewsOf(this.#entries.filter(needsRead), session);
    for (const entry of this.#entries) {
      const { named, target, hideable } = entry;
      const view = views?.get(keyOfId(named._id)) ?? {};
      for (const [name, value] of this.#stampsOf(entry))
        putStamp(target, name, fieldRules.at(name).mayHidePart ? view[name] : asShown(this.guard, value));
      if (isWhole) hideable.filter(({ path }) => valueAt(view, path) !== undefined).forEach(reveal);
    }
  }

  /** What the user sees of them, by `_id`. Only the stored documents can say which role they have got. */
  async #viewsOf(entries: Entry[], session: ClientSession | undefined): Promise<Map<string, Document> | undefined> {
    if (entries.length === 0) return undefined;
    // This read is no call of the application's, and gives no decision.
    const collection = new GuardedCollection({ ...this.guard, amend: () => undefined, around: undefined });
    const options = { readPreference: "primary", ...(session && { session }) };
    const cursor = collection.find<Document>({ _id: { $in: entries.map(({ named }) => named._id) } }, options);
    // The write has succeeded, so a read that fails only leaves the values hidden.
    const views = await cursor.toArray().catch(() => []);
    return new Map(views.map((view) => [keyOfId(view._id), view]));
  }

  /** A new document gets only those update stamps for which it has a field. */
  #stampsOf({ named, isNew }: Entry): Map<string, unknown> {
    const { create = [], update = [] } = this.guard.stamps!;
    return new Map(isNew ? [...update.filter(([name]) => named[name] !== undefined), ...create] : update);
  }

  #mayShow(hideable: HeldPath[]): boolean {
    return !hideable.every(({ path }) => this.fieldRules().at(path).mustHide);
  }
}
