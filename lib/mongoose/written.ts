// What a document shows once it is saved: its stamps, and none of the defaults or stamps that its user may not read.

import type { ClientSession, Document } from "mongodb";
import type { GuardedCollection } from "../guard/api/collection";
import { without } from "../guard/write/defaults";
import { asShown, type Guard } from "../guard/guard";
import { serialize } from "../wire/values";
import type { Concealment } from "./concealment";
import { sourceOf, valueAt } from "./defaults";
import type { HydratedDocument } from "./internals";
import { putStamp } from "./stamped";

interface Entry {
  /** Holds the `_id` as it is sent. A lean document gets its own during the write. */
  named: Document;
  /** A plain object is for `insertMany` with `lean`. */
  target: HydratedDocument | Document;
  /** The paths of its defaults that some role of the user hides. */
  doubtful: string[];
  /** Tells the update stamps that it gets. */
  takes: (name: string) => boolean;
  isNew: boolean;
}

/** The documents that one call saves. */
export class Written {
  readonly #entries: Entry[] = [];

  constructor(
    private readonly guard: Guard,
    private readonly concealment: () => Concealment,
  ) {}

  get isEmpty(): boolean {
    return this.#entries.length === 0;
  }

  /** Takes all doubtful defaults for hidden, before the write. Mongoose can hand a document out even if that fails. */
  addNew(plain: Document, defaults: string[], isLean: boolean): void {
    const target = sourceOf(plain) ?? (isLean ? plain : undefined);
    if (!target) return;
    // These two tell nothing, and every new document has them.
    const isTelling = (path: string): boolean => path !== "_id" && path !== target.$__schema.options.versionKey;
    const doubtful = defaults.filter(
      (path) => this.concealment().mayHide(path) || (this.concealment().mayHideAll && isTelling(path)),
    );
    if (target.$__) target.$__.rolepipeHiddenDefaults = doubtful;
    const { stampedOnCreate, stampedOnUpdate } = this.guard.rules;
    if (stampedOnCreate.length + stampedOnUpdate.length > 0 || this.#mayShow(doubtful))
      this.#entries.push({ named: plain, target, doubtful, takes: (name) => plain[name] !== undefined, isNew: true });
  }

  addUpdate(filter: Document, update: Document): void {
    const target = this.guard.rules.stampedOnUpdate.length > 0 ? sourceOf(update) : undefined;
    if (target) this.#entries.push({ named: filter, target, doubtful: [], takes: () => true, isNew: false });
  }

  async settle(write: Promise<unknown>, collection: GuardedCollection, session?: ClientSession): Promise<unknown> {
    let result: unknown;
    try {
      result = await write;
    } catch (error) {
      // A part of a batch is written, and Mongoose hands those documents out.
      if ((error as Error | undefined)?.name === "MongoBulkWriteError") await this.#show(collection, session, false);
      throw error;
    }
    if ((result as Document).insertedCount > 0 || (result as Document).matchedCount !== 0)
      await this.#show(collection, session, true);
    return result;
  }

  async #show(collection: GuardedCollection, session: ClientSession | undefined, isWhole: boolean): Promise<void> {
    const concealment = this.concealment();
    const isInDoubt = (entry: Entry): boolean =>
      (isWhole && this.#mayShow(entry.doubtful)) ||
      [...this.#stampsOf(entry).keys()].some((name) => concealment.mayHidePartOf(name) && !concealment.mustHide(name));
    const viewOf = await viewsOf(collection, this.#entries.filter(isInDoubt), session);
    for (const entry of this.#entries) {
      const [{ target, doubtful }, view] = [entry, viewOf(entry)];
      for (const [name, value] of this.#stampsOf(entry))
        putStamp(target, name, concealment.mayHidePartOf(name) ? view[name] : asShown(this.guard, value));
      if (isWhole && entry.isNew && target.$__)
        target.$__.rolepipeHiddenDefaults = doubtful.filter((path) => valueAt(view, path) === undefined);
    }
  }

  #stampsOf({ takes, isNew }: Entry): Map<string, unknown> {
    const { create = [], update = [] } = this.guard.stamps!;
    return new Map([...update.filter(([name]) => takes(name)), ...(isNew ? create : [])]);
  }

  #mayShow(doubtful: string[]): boolean {
    return !doubtful.every((path) => this.concealment().mustHide(path));
  }
}

/** Only the stored documents can say which role they have got. */
async function viewsOf(
  collection: GuardedCollection,
  entries: Entry[],
  session: ClientSession | undefined,
): Promise<(entry: Entry) => Document> {
  if (entries.length === 0) return () => ({});
  const keyOf = (_id: unknown): string => Buffer.from(serialize({ _id })).toString("hex");
  const options = { readPreference: "primary", ...(session && { session }) };
  const cursor = collection.find<Document>({ _id: { $in: entries.map(({ named }) => named._id) } }, options);
  // The write has succeeded, so a read that fails only leaves the values concealed.
  const views = new Map((await cursor.toArray().catch(() => [])).map((view) => [keyOf(view._id), view]));
  return ({ named }) => views.get(keyOf(named._id)) ?? {};
}

/** What `toObject` or `toJSON` gives. A document that is new again needs its defaults for the next attempt to save it. */
export function withoutHiddenDefaults(plain: Document, document: HydratedDocument): Document {
  const paths = document.$isNew ? undefined : document.$__.rolepipeHiddenDefaults;
  return paths && typeof plain === "object" && plain !== null ? without(plain, paths) : plain;
}
