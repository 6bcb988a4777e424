import type { Db } from "mongodb";
import type { IndexAdvice } from "../../index";
import { catalogOf, keyText, missingIndexes } from "./catalog";
import type { Command } from "./command";
import { loadPolicy } from "./inputs";
import { type Cell, counted, paragraphs, table } from "./text";

export const indexes: Command = {
  usage: "<policy module> [--create]",
  summary: "Lists the indexes that the roles need and the database lacks, or builds them.",
  findings: "one is missing in the end",
  operands: 1,
  flags: { create: { help: "Build them. Nothing else in this program writes." } },

  async run(invocation) {
    const policy = await loadPolicy(invocation.operands[0]!);
    const db = await invocation.connect();
    const list = async (): Promise<IndexAdvice[]> => missingIndexes(policy, db, await catalogOf(db));
    const wanted = await list();
    const attempted = invocation.isSet("create") ? wanted : [];
    for (const [done, index] of attempted.entries()) {
      invocation.progress.show(`building ${keyText(index.key)} on ${index.collection}`, done, wanted.length);
      await build(db, index);
    }
    const missing = attempted.length > 0 ? await list() : wanted;
    const isMissing = (index: IndexAdvice): boolean =>
      missing.some((other) => JSON.stringify(other) === JSON.stringify(index));
    const created = wanted.filter((index) => !isMissing(index));
    const row = (index: IndexAdvice): Cell[] => [
      isMissing(index) ? { text: "missing", style: "yellow" } : { text: "created", style: "green" },
      index.collection,
      keyText(index.key),
      index.reason,
    ];
    const advice = attempted.length > 0 ? "An index with the same key is hidden: unhide it." : "--create builds them.";
    const text = paragraphs(
      wanted.length > 0 && table(wanted.map(row), ["state", "collection", "key", "reason"]),
      missing.length > 0
        ? `${db.databaseName} lacks ${counted(missing.length, "index", "indexes")}. ${advice}`
        : `${db.databaseName} has every index that the roles need.`,
    );
    return { data: { database: db.databaseName, missing, created }, text, hasFindings: missing.length > 0 };
  },
};

/** A partial or collated index on the same fields can have taken the usual name. */
async function build(db: Db, { collection: name, key }: IndexAdvice): Promise<void> {
  const collection = db.collection(name);
  try {
    await collection.createIndex(key).catch((error: { codeName?: string }) => {
      if (error.codeName !== "IndexKeySpecsConflict") throw error;
      return collection.createIndex(key, { name: `${Object.entries(key).flat().join("_")}_rolepipe` });
    });
  } catch (error) {
    throw new Error(`cannot build ${keyText(key)} on ${name}: ${(error as Error).message}`);
  }
}
