import type { ChangeStreamInsertDocument, Db } from "mongodb";
import { compile, type GuardedChangeStream, type MongalayerCollection, type Visible } from "rolepipe";

type Asset = { _id: number; name: string; cost: number };
declare const db: Db;
declare function use<T>(value: T): void;

const rules: MongalayerCollection<Asset> = { access: [] };
const assets = compile({ assets: rules }).guard(db, {}).collection("assets");

export async function iterate(): Promise<void> {
  await using changes = assets.watch([{ $match: { operationType: "insert" } }], { fullDocument: "updateLookup" });
  await changes.opened();
  for await (const change of changes) {
    // @ts-expect-error: not every event has one
    use(change.fullDocument);
    if (change.operationType === "delete") use<number>(change.documentKey._id);
    if (change.operationType === "update") use<number | undefined>(change.updateDescription.updatedFields?.cost);
    if (change.operationType !== "insert") continue;
    use<string>(change.fullDocument.name);
    // @ts-expect-error: not a field
    use(change.fullDocument.title);
  }
  assets.watch([], { resumeAfter: changes.resumeToken, maxAwaitTimeMS: 10 });
  // @ts-expect-error: null where there is no event
  use((await changes.tryNext()).operationType);
  for await (const change of changes.stream()) use<string>(change.operationType);

  const seen = await assets.watch<Visible<Asset>>().next();
  // @ts-expect-error: a role may hide it
  if (seen.operationType === "insert") use<number>(seen.fullDocument.cost);
  use<number>((await assets.watch<Asset, ChangeStreamInsertDocument<Asset>>().next()).fullDocument.cost);
}

export const stream: GuardedChangeStream<unknown> = assets
  .watch()
  .on("change", (change) => {
    // @ts-expect-error: the event is typed
    use(change.operation);
  })
  .once("change", (change) => {
    // @ts-expect-error: here too
    use(change.operation);
  })
  .on("error", (error) => use<string>(error.message))
  .on("close", () => {});

// @ts-expect-error: refused
assets.watch([], { showExpandedEvents: true });
// @ts-expect-error: refused
assets.watch([], { signal: AbortSignal.abort() });
// @ts-expect-error: a filter, not stages
assets.watch({ operationType: "insert" });
