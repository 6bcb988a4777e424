import type { Db } from "mongodb";
import type { IndexAdvice } from "../../index";
import { catalogOf, keyText, type MissingIndex, missingIndexes } from "./catalog";
import type { Command } from "./command";
import { loadPolicy } from "./inputs";
import { type Cell, counted, paragraphs, printable, table } from "./text";

export const indexes: Command = {
  usage: "<policy module> [--create]",
  summary: "Lists the indexes that the roles need and the database lacks, or builds them.",
  findings: "one is missing in the end",
  operands: 1,
  flags: { create: { help: "Build them. Nothing else in this program writes." } },

  async run(invocation) {
    const policy = await loadPolicy(invocation.operands[0]!);
    const db = await invocation.connect();
    const catalog = await catalogOf(db);
    const wanted = await missingIndexes(policy, db, catalog);
    const created = invocation.isSet("create") ? wanted.filter(({ hidden }) => !hidden) : [];
    for (const [done, index] of created.entries()) {
      invocation.progress.show(`building ${keyText(index.key)} on ${index.collection}`, done, created.length);
      await build(db, index);
    }
    const missing = wanted.filter((index) => !created.includes(index));
    const row = (index: MissingIndex): Cell[] => [
      created.includes(index)
        ? { text: "created", style: "green" }
        : { text: index.hidden ? "hidden" : "missing", style: "yellow" },
      index.collection,
      keyText(index.key),
      index.reason,
    ];
    const absent = [...new Set(wanted.map(({ collection }) => collection))].filter((name) => !catalog.has(name));
    const ofAbsent =
      created.length > 0 ? "did not exist, and have been made" : "do not exist, and --create would make them";
    const advice = [
      missing.some(({ hidden }) => !hidden) && " --create builds the missing ones.",
      missing.some(({ hidden }) => hidden) && " Unhide the hidden ones.",
    ];
    const text = paragraphs(
      wanted.length > 0 && table(wanted.map(row), ["state", "collection", "key", "reason"]),
      absent.length > 0 && printable(`These collections of ${db.databaseName} ${ofAbsent}: ${absent.join(", ")}.`),
      missing.length > 0
        ? `${db.databaseName} lacks ${counted(missing.length, "index", "indexes")}.${advice.filter(Boolean).join("")}`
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
