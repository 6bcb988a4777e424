// A document that is to be inserted, and its check.

import { type Document, ObjectId } from "mongodb";
import type { UnauthorizedDocument } from "../../../index";
import type { Validators } from "../../core/config";
import { isListed } from "../../core/masks";
import { isDocument } from "../../core/query";
import { QueryError } from "../../errors";
import { type CheckedInserts, DOCUMENT_FIELD, type Redaction } from "../../core/protocol";
import type { Schema } from "../../schema";
import { snapshot } from "../../wire/snapshot";
import { classify, entriesOf, serialize } from "../../wire/values";
import type { Call } from "../call";
import { runHook } from "../hooks/run";
import { takeDefaults, without } from "./defaults";
import { asRead, asShown } from "../guard";
import { warnOfArrays } from "./key-warnings";
import { consult, lookupRunner } from "../server/lookups";
import { isOnCluster, learnSharding, shardKeyOf } from "../server/sharding";
import { stampedNew } from "./stamps";
import { askValidator, type Issues, issuesOfRoles, Refusals, warnIfChanged, withRole } from "../hooks/validators";

const ROWS_PER_CHECK = 10_000;

/** A private copy of a document to insert. It is a Map where the driver would reorder or misread an object. */
export interface NewDocument {
  document: Document;
  id: unknown;
  isIdGenerated: boolean;
  /** See `defaults.ts`. */
  defaults?: string[] | undefined;
  /** The caller's own object. An upsert has none. */
  given?: Document;
}

/** The snapshot of a document or an update that is to be stored. */
export function copyToStore<T>({ ignoreUndefined, guard }: Call, given: T, path: string): T {
  const onUndefined = ignoreUndefined ? "drop" : "null";
  return snapshot(given, path, { onUndefined, isForSchema: guard.rules.schema !== undefined });
}

export function newDocument(call: Call, given: unknown, path: string): NewDocument {
  const copy = copyToStore(call, given, path);
  if (typeof copy !== "object" || copy === null || Array.isArray(copy) || classify(copy)) {
    throw new QueryError("INVALID_QUERY", "expected a document", path);
  }
  const newId = (): unknown => call.guard.db.options?.pkFactory?.createPk() ?? call.guard.driver.own(new ObjectId());
  // As to the driver, null is no `_id` here. To an upsert it is one.
  const fresh = withId(stampedNew(call, copy), idOf(copy) ?? undefined, newId);
  return Object.assign(fresh, { given, defaults: takeDefaults(call, given)?.paths });
}

export function idOf(document: Document): unknown {
  return document instanceof Map ? document.get("_id") : document._id;
}

/** None for a value that is no document. */
export function fieldsOf(value: unknown): [string, unknown][] {
  return isDocument(value) ? entriesOf(value) : [];
}

export function fieldOf(holder: unknown, name: string): unknown {
  return fieldsOf(holder).find(([key]) => key === name)?.[1];
}

/** A role may depend on `_id`, so it must be known before the check. */
export function withId(document: Document, given: unknown, generate: () => unknown): NewDocument {
  const id = given === undefined ? generate() : given;
  if (document instanceof Map) document.set("_id", id);
  // The driver looks for the property, on a Map too.
  document._id = id;
  return { document, id, isIdGenerated: given === undefined };
}

export function redactionOf({ guard }: Call, { defaults = [] }: NewDocument): Redaction {
  return { of: "insert", collection: guard.rules.name, defaults };
}

/** What the core needs of a new document. */
export function rowOf(
  { guard: { core, rules } }: Call,
  { document, id, isIdGenerated, defaults }: NewDocument,
): Uint8Array {
  const hasNestedRules = ([name]: [string, unknown]): boolean => isListed(rules.nestedRoots, name);
  const all = entriesOf(document);
  const given = defaults ? entriesOf(without(document, defaults)) : all;
  return serialize({
    [DOCUMENT_FIELD]: new Map(all.filter(([name]) => isListed(rules.roots, name))),
    fields: given.map(([name]) => name).filter((name) => !isIdGenerated || name !== "_id"),
    nested: rules.nestedRoots.length > 0 ? new Map(given.filter(hasNestedRules)) : null,
    ...(core.isStrict && !isIdGenerated && { chosenId: id }),
  });
}

/** As the `routing` of a write's plan. */
function routingTo(call: Call, { document, id }: NewDocument): Document {
  const valueAt = (path: string): unknown => path.split(".").reduce(fieldOf, document) ?? null;
  const equalities = shardKeyOf(call).map((path) => [path, { $eq: valueAt(path) }]);
  return { ...Object.fromEntries(equalities), _id: { $eq: id, $size: 0 } };
}

function refusalOf({ guard }: Call, fresh: NewDocument, index: number, issues: Issues): UnauthorizedDocument {
  return fresh.isIdGenerated ? { index, issues } : { index, id: asShown(guard, fresh.id), issues };
}

/** Throws unless every document gets a role that may create it. */
export async function checkRoles(call: Call, documents: NewDocument[]): Promise<CheckedInserts[]> {
  const { user, encoder } = call.payload;
  await learnSharding(call);
  if (isOnCluster(call) && documents[0]) call.state.routing ??= routingTo(call, documents[0]);
  const batches: CheckedInserts[] = [];
  for (let start = 0; start < documents.length; start += ROWS_PER_CHECK) {
    if (start > 0) await call.giveWay();
    const rows = Buffer.concat(documents.slice(start, start + ROWS_PER_CHECK).map((one) => rowOf(call, one)));
    const { reply } = await consult(call, "checkInsert", user, lookupRunner(call, "check"), { encoder, rows });
    batches.push(reply);
  }
  const verdicts = batches.flatMap((batch) => batch.verdicts);
  const refusals = new Refusals();
  for (const [index, { mayCreate, issues, role }] of verdicts.entries())
    if (!mayCreate) refusals.addUnauthorized(refusalOf(call, documents[index]!, index, issues), role);
  call.noteRoles(verdicts);
  refusals.throwAny();
  return batches;
}

/** Throws unless the roles, then the schema, and then the validators accept every document. */
export async function checkNew(call: Call, documents: NewDocument[]): Promise<void> {
  const { schema } = call.guard.rules;
  const batches = await checkRoles(call, documents);
  const refusals = new Refusals();
  for (const [index, fresh] of schema ? documents.entries() : []) {
    const judge = (): ReturnType<Schema["issuesOfNew"]> => schema!.issuesOfNew(shown(call, fresh), fresh.isIdGenerated);
    refusals.addInvalid(index, await runHook(call, () => [alikeInEachAttempt(fresh)], judge));
    if (refusals.hasEnough) break;
    await call.giveWay();
  }
  refusals.throwAny();

  const verdicts = batches.flatMap((batch) => batch.verdicts);
  for (const [index, { validators, issues, role }] of verdicts.entries()) {
    const fresh = documents[index]!;
    const all: Issues = [...issues];
    if (validators.length > 0)
      all.push(...(await issuesOfRoles(call, validators, (own) => issuesOfCreating(call, own, fresh))));
    if (all.length > 0) refusals.addUnauthorized(refusalOf(call, fresh, index, all), role);
  }
  refusals.throwAny();

  call.state.toVerify?.addInserted(documents.map(({ id }) => id));
  for (const { keyValues } of batches) warnOfArrays(call.guard.rules, keyValues);
}

/** A copy for a schema or a validator. An upsert's values come from the core, and are shown as stored ones are. */
function shown({ guard }: Call, { document, given }: NewDocument): Document {
  return given ? asShown(guard, document) : asRead(guard, serialize(document));
}

async function issuesOfCreating(call: Call, own: Validators, fresh: NewDocument): Promise<Issues> {
  const copy = (): Document => withRole(shown(call, fresh), own);
  const given = copy();
  const question = (): Document[] => [alikeInEachAttempt(fresh)];
  const issues = await askValidator(call, "create", own, question, (context) => own.create!(context, given));
  warnIfChanged(call, own, given, copy);
  return issues;
}

/** An upsert gets another `_id` each time. */
function alikeInEachAttempt({ document, isIdGenerated }: NewDocument): Document {
  return isIdGenerated ? without(document, ["_id"]) : document;
}

/** As the driver does, this tells the caller's own object its new `_id`. */
export function shareId({ given, id, isIdGenerated }: NewDocument): void {
  if (given && isIdGenerated) Reflect.set(given, "_id", id);
}
