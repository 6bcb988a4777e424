import type { Db } from "mongodb";
import type { Core } from "../core";
import type { KeyField } from "../core/protocol";
import { ConfigError } from "../errors";
import { coreOf, type Policy } from "../policy";
import { type Catalog, catalogOf, keyText, missingIndexes } from "./catalog";
import type { Command, Invocation, Result } from "./command";
import { loadPolicy } from "./inputs";
import { type Cell, counted, paragraphs, printable, table } from "./text";

interface Finding {
  code: string;
  /** A place in the config, or a collection. */
  path: string;
  message: string;
}

/** These can be as intended, so they are only notes. */
const NOTES = ["UNLISTED_TARGET", "MISSING_COLLECTION", "NO_CHANGE_IMAGES"];

export const check: Command = {
  usage: "<policy module> [--ignore <names>] [--watch]",
  summary: "Lints the policy. With a server, it also compares it with the database.",
  findings: "there is a finding. A note does not count",
  operands: 1,
  flags: {
    ignore: { value: "<a,b>", help: "Leave out the findings with these codes, or at these places." },
    watch: { help: "The app uses watch(), so a collection without change images is a finding." },
  },

  async run(invocation) {
    let policy: Policy;
    try {
      policy = await loadPolicy(invocation.operands[0]!);
    } catch (error) {
      const { cause } = error as Error;
      if (!(cause instanceof ConfigError)) throw error;
      return resultOf([{ code: cause.code, path: cause.path ?? "", message: cause.message }], [], null, ".");
    }
    const db = invocation.uri !== undefined || invocation.isSet("db") ? await invocation.connect() : undefined;
    const all = [...policy.lint(), ...(db ? await inDatabase(policy, db, invocation) : [])];
    const ignored = invocation.list("ignore");
    const kept = all.filter(({ code, path }) => !ignored.includes(code) && !ignored.includes(path));
    const isNote = ({ code }: Finding): boolean =>
      NOTES.includes(code) && !(code === "NO_CHANGE_IMAGES" && invocation.isSet("watch"));
    const [findings, notes] = [kept.filter((one) => !isNote(one)), kept.filter(isNote)];
    const ending = db ? ` and the database ${db.databaseName}.` : ". With --uri, the database is checked too.";
    return resultOf(findings, notes, db?.databaseName ?? null, ending);
  },
};

function resultOf(findings: Finding[], notes: Finding[], database: string | null, ending: string): Result {
  const row = ({ code, path, message }: Finding): Cell[] => [{ text: code, style: "red" }, path, message];
  const note = (code: string): string[] => {
    const own = notes.filter((one) => one.code === code);
    const places = own.map(({ path }) => path).join(", ");
    return own[0] ? [printable(`Note ${code}, for ${places}: ${own[0].message}`)] : [];
  };
  const text = paragraphs(
    findings.length > 0 && table(findings.map(row), ["code", "at", "message"]),
    NOTES.flatMap(note).join("\n"),
    `${findings.length > 0 ? counted(findings.length, "finding") : "No findings"} in the policy${ending}`,
  );
  return { data: { database, findings, notes }, text, hasFindings: findings.length > 0 };
}

async function inDatabase(policy: Policy, db: Db, invocation: Invocation): Promise<Finding[]> {
  const [core, catalog] = [coreOf(policy)!, await catalogOf(db)];
  const missing = (await missingIndexes(policy, db, catalog)).filter(({ collection }) => catalog.has(collection));
  const isWrong = !core.collections.some((name) => catalog.has(name));
  return [
    ...(isWrong
      ? [{ code: "EMPTY_DATABASE", path: db.databaseName, message: "it has none of the policy's collections" }]
      : []),
    ...ofCollections(core, catalog),
    ...missing.map(({ collection, key, reason, hidden }) => ({
      code: "MISSING_INDEX",
      path: collection,
      message: hidden
        ? `the index ${hidden} is hidden, and it ${reason}`
        : `no index starts with ${keyText(key)}, which ${reason}`,
    })),
    ...(invocation.list("ignore").includes("KEY_TYPES_DIFFER") ? [] : await ofKeyTypes(core, db, invocation)),
  ];
}

function ofCollections(core: Core, catalog: Catalog): Finding[] {
  const targets = new Set(core.collections.flatMap((name) => core.rules(name).targets));
  return [...new Set([...core.collections, ...targets, ...catalog.keys()])].sort().flatMap((path) => {
    const [info, isListed, isTarget] = [catalog.get(path), core.has(path), targets.has(path)];
    const collation = info?.options?.collation;
    const unlisted = `the policy does not name it, so a guard ${core.reportsUnlisted ? "lets every call on it through" : "refuses every call on it"}`;
    const found: [boolean, string, string][] = [
      [!info && isTarget, "MISSING_TARGET", "a relation's target does not exist, so that relation holds for nobody"],
      [!info && !isTarget, "MISSING_COLLECTION", "the policy names it, and it does not exist yet"],
      [!!info && !isListed, isTarget ? "UNLISTED_TARGET" : "UNLISTED_COLLECTION", unlisted],
      [
        !!collation && (isListed || isTarget),
        "COLLATION",
        `it has the collation ${collation?.locale}, and roles compare exactly: reads can be slow, and pipeline() needs collated: true`,
      ],
      [
        isListed && info?.type === "collection" && !info.options?.changeStreamPreAndPostImages?.enabled,
        "NO_CHANGE_IMAGES",
        "it keeps no change images, which watch() needs: enable changeStreamPreAndPostImages",
      ],
    ];
    return found.flatMap(([applies, code, message]) => (applies ? [{ code, path, message }] : []));
  });
}

/** It reads every document, since one key of the wrong type is one user who is locked out, or one ban that misses. */
async function ofKeyTypes(core: Core, db: Db, { progress }: Invocation): Promise<Finding[]> {
  const pairs = core.call("keyPairs", {});
  const idOf = ({ collection, field }: KeyField): string => `${collection}\0${field}`;
  const fields = new Map(pairs.flatMap((pair) => pair.fields).map((field) => [idOf(field), field]));
  const found = new Map<string, { types: string; text: string }>();
  for (const [id, { collection, field, types }] of fields) {
    progress.show(`reading the types of ${collection}.${field}`, found.size, fields.size);
    const rows = await db.collection(collection).aggregate<{ _id: string; n: number }>(types).toArray();
    const counts = rows.map(({ _id, n }) => `${_id} in ${counted(n, "document")}`).join(" and ");
    found.set(id, { types: rows.map(({ _id }) => _id).join(), text: `${collection}.${field} has ${counts}` });
  }
  const seen = new Set<string>();
  return pairs.flatMap(({ path, fields: [first, second] }) => {
    const [one, other] = [found.get(idOf(first))!, found.get(idOf(second))!];
    const message = `keys of different types never match: ${one.text}, but ${other.text}`;
    if (!one.types || !other.types || one.types === other.types || seen.has(message)) return [];
    seen.add(message);
    return [{ code: "KEY_TYPES_DIFFER", path, message }];
  });
}
