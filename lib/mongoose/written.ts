// A new document holds its defaults after it is saved, hidden ones too. An app that sent it back would give them away.

import type { ClientSession, Document } from "mongodb";
import { without } from "../guard/defaults";
import type { GuardedCollection } from "../guard/collection";
import { serialize } from "../wire/values";
import { sourceOf, valueAt } from "./defaults";
import type { HydratedDocument } from "./internals";

export interface Inserted {
  plain: Document;
  /** The paths of its defaults that some role of the user hides. */
  doubtful: string[];
}

/** Takes all doubtful defaults for hidden, before the write. Mongoose can hand a document out even if that fails. */
export function concealDefaults({ plain, doubtful }: Inserted): void {
  const document = sourceOf(plain);
  if (document) document.$__.rolepipeHiddenDefaults = doubtful;
}

/** Only the stored documents can say which role they have got. */
export async function revealShown(
  collection: GuardedCollection,
  all: Inserted[],
  session: ClientSession | undefined,
): Promise<void> {
  const keyOf = ({ _id }: Document): string => Buffer.from(serialize({ _id })).toString("hex");
  const filter = { _id: { $in: all.map(({ plain }) => plain._id) } };
  const found = await collection.find(filter, { readPreference: "primary", ...(session && { session }) }).toArray();
  const views = new Map((found as Document[]).map((view) => [keyOf(view), view]));
  for (const { plain, doubtful } of all) {
    const view = views.get(keyOf(plain)) ?? {};
    concealDefaults({ plain, doubtful: doubtful.filter((path) => valueAt(view, path) === undefined) });
  }
}

/** What `toObject` or `toJSON` gives. A document that is new again needs its defaults for the next attempt to save it. */
export function withoutHiddenDefaults(plain: Document, document: HydratedDocument): Document {
  const paths = document.$isNew ? undefined : document.$__.rolepipeHiddenDefaults;
  return paths && typeof plain === "object" && plain !== null ? without(plain, paths) : plain;
}
