// What the arguments name: a policy, users, and a document.

import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { BSON, type Db } from "mongodb";
import type { AuditOptions } from "../../audit";
import type { AccessPayload } from "../../index";
import { about, collectionsOf } from "../audit/groups";
import { PayloadError } from "../errors";
import { coreOf, Policy } from "../policy";
import { isPlainObject } from "../wire/values";
import { connectTo } from "./catalog";
import { type Flag, type Invocation, UsageError } from "./command";
import { JsonText } from "./read-json";

/** `given` is a file, and perhaps `#` and the name of an export. A `ConfigError` is the `cause` of what this throws. */
export async function loadPolicy(given: string): Promise<Policy> {
  const [, file = given, name] = (!existsSync(given) && /^(.+)#([\w$]+)$/.exec(given)) || [];
  if (!existsSync(file)) throw new UsageError(`there is no file ${file}`);
  try {
    return policyIn(await import(pathToFileURL(resolve(file)).href), name);
  } catch (cause) {
    const needsLoader = (cause as { code?: unknown })?.code === "ERR_UNKNOWN_FILE_EXTENSION" && /\.[cm]?ts$/.test(file);
    const problem = needsLoader
      ? "this Node cannot load TypeScript; name the compiled file"
      : String((cause as Error)?.message ?? cause);
    const hint = cause instanceof SyntaxError ? `; node ${file} shows the line` : "";
    throw new Error(`cannot load ${file}: ${problem}${hint}`, { cause });
  }
}

function policyIn(module: Record<string, any>, name: string | undefined): Policy {
  // The exports of a CommonJS module are its default.
  const exported: Record<string, any> = { ...module, ...(isPlainObject(module.default) && module.default) };
  const compiled = new Set(Object.values(exported).filter((value) => typeof value?.guard === "function"));
  const chosen = name
    ? exported[name]
    : ([exported.default, exported.policy].find((one) => compiled.has(one)) ??
      (compiled.size === 1 ? [...compiled][0] : exported.default));
  if (coreOf(chosen)) return chosen;
  if (compiled.has(chosen))
    throw new Error("another copy of rolepipe compiled its policy; keep it in the project whose npx rolepipe you run");
  if (isPlainObject(chosen) && Object.values(chosen).some((one) => one?.access)) return new Policy(chosen, undefined);
  if (name) throw new Error(`it exports no policy as ${name}`);
  throw new Error(
    compiled.size > 1
      ? "it exports several policies; add # and the name of one"
      : "it exports no policy; export the result of compile() as its default",
  );
}

export const USERS_FLAGS: Record<string, Flag> = {
  as: { value: "<file>", help: 'Payloads by name, as in { "ann": { "user": { "id": 1 } } }.' },
  collections: { value: "<a,b>", help: "Only these collections." },
};

interface AuditInputs {
  policies: Policy[];
  users: Record<string, AccessPayload>;
  db: Db;
  options: AuditOptions & { collections: string[] };
}

/** For a command whose operands are policy modules, and that has the `USERS_FLAGS`. */
export async function auditInputs(invocation: Invocation): Promise<AuditInputs> {
  const policies: Policy[] = [];
  for (const operand of invocation.operands) policies.push(await loadPolicy(operand));
  const chosen = invocation.isSet("collections") ? invocation.list("collections") : undefined;
  const json = JsonText.of("as", invocation.required("as"));
  const users = json.value as Record<string, AccessPayload>;
  if (!isPlainObject(users) || Object.keys(users).length === 0)
    throw json.mistake([], 'expected an object with a payload for each name, as in { "ann": { "user": { "id": 1 } } }');
  for (const user of Object.keys(users)) for (const policy of policies) requirePayload(json, user, policy, chosen);
  const cores = policies.map((policy) => coreOf(policy)!);
  const collections = collectionsOf(cores, chosen);
  const onProgress = (done: number, total: number): void => invocation.progress.show("counting", done, total);
  return { policies, users, db: await connectTo(invocation, collections), options: { collections, onProgress } };
}

/** The payload of that name, or else the whole text. The policy must take it, for these collections or else for all. */
export function requirePayload(
  json: JsonText,
  user: string | undefined,
  policy: Policy,
  collections?: string[],
): AccessPayload {
  const core = coreOf(policy)!;
  const [path, subject] = user === undefined ? [[], ""] : [[user], `${about(user)}: `];
  const payload: unknown = user === undefined ? json.value : Object(json.value)[user];
  if (!isPlainObject(payload) && !core.parsePayload)
    throw json.mistake(path, `${subject}expected a payload, which is an object`);
  try {
    for (const name of core.collections) if (!collections || collections.includes(name)) policy.pipeline(name, payload);
  } catch (error) {
    if (!(error instanceof PayloadError)) throw error;
    const parts = error.path?.split(".") ?? [];
    const hasSeveral = user === undefined && Object.values(Object(payload)).some((one) => Object(one)[parts[0]!]);
    const hint = hasSeveral ? ". If these are payloads by name, choose one with --user" : "";
    throw json.mistake([...path, ...parts], subject + error.message + hint);
  }
  return payload as AccessPayload;
}

export const ID_FLAG: Flag = {
  value: "<id>",
  help: "The document's _id: an ObjectId's hex, a number, a string, or Extended JSON.",
};

/** What the text of an `_id` can stand for, the likeliest first. */
export function readingsOf(text: string): unknown[] {
  if (/^\s*["{]/.test(text)) return [new JsonText("--id", text).value];
  const hex = /^(?:ObjectId\(["']?)?([\da-f]{24})(?:["']?\))?$/i.exec(text)?.[1];
  return [
    ...(hex ? [new BSON.ObjectId(hex)] : []),
    ...(/^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i.test(text) ? [new BSON.UUID(text)] : []),
    ...(/^-?(0|[1-9]\d*)(\.\d+)?$/.test(text) ? [new JsonText("--id", text).value] : []),
    text,
  ];
}

/** The reading that a stored document has, or else the first. */
export async function storedId(
  db: Db,
  collection: string,
  readings: unknown[],
): Promise<{ id: unknown; exists: boolean }> {
  const how = { projection: { _id: 1 }, collation: { locale: "simple" } };
  const found = [];
  for (const id of readings)
    if (await db.collection<any>(collection).findOne({ _id: { $eq: id } }, how)) found.push(id);
  if (found.length > 1)
    throw new UsageError(
      `--id fits two documents; give Extended JSON, as in '"7"', '{"$numberInt":"7"}' or '{"$oid":"…"}'`,
    );
  return { id: found[0] ?? readings[0], exists: found.length > 0 };
}
