import { type Document, type InsertManyResult, type InsertOneResult, ObjectId } from "mongodb";
import { QueryError } from "../errors";
import { snapshot } from "../wire/snapshot";
import { classify, serialize } from "../wire/values";
import { allowed, type Options, pick, statementOptions } from "./options";
import { checkOptions, lookupRunner, type Target } from "./target";
import { contextOf, type Issues, issuesOfValidator, Refusals } from "./validators";

/** A private copy of a document to insert, with its `_id`. */
export interface NewDocument {
  document: Document;
  isIdGenerated: boolean;
}

export function ignoresUndefined(target: Target, options: Options): boolean {
  return options.ignoreUndefined ?? target.collection.bsonOptions.ignoreUndefined ?? false;
}

export function newDocument(target: Target, given: unknown, path: string, options: Options): NewDocument {
  const copy = snapshot(given, path, ignoresUndefined(target, options));
  if (typeof copy !== "object" || copy === null || Array.isArray(copy) || classify(copy)) {
    throw new QueryError("INVALID_QUERY", "expected a document", path);
  }
  const document: Document = copy instanceof Map ? Object.fromEntries(copy) : copy;
  const isIdGenerated = document._id === undefined || document._id === null;
  // A role may depend on `_id`, so it must be known before the check.
  if (isIdGenerated) document._id = target.db.options?.pkFactory?.createPk() ?? new ObjectId();
  return { document, isIdGenerated };
}

/** Throws unless every document may be created. `shown` gives a copy for a schema or validator to see. */
export async function checkNew(
  target: Target,
  documents: NewDocument[],
  options: Options,
  shown = (document: Document): Document => snapshot(document, "document"),
): Promise<void> {
  const { core, rules, payload, db } = target;
  const rows = documents.map(({ document, isIdGenerated }) => {
    const fields = Object.keys(document);
    const read = rules.roots
      .filter((root) => Object.hasOwn(document, root))
      .map((root) => [root, document[root]] as const);
    return serialize({ d: new Map(read), fields: isIdGenerated ? fields.filter((name) => name !== "_id") : fields });
  });
  const lookups = lookupRunner(db, checkOptions(options));
  const verdicts = await core.callWithLookups<(number | { issues: Issues })[]>(
    "checkInsert",
    core.request(rules, payload),
    lookups,
    Buffer.concat(rows),
  );

  const refusals = new Refusals();
  const refuse = (index: number, issues: Issues): void => {
    const { document, isIdGenerated } = documents[index]!;
    refusals.addUnauthorized(isIdGenerated ? { index, issues } : { index, id: document._id, issues });
  };
  verdicts.forEach((verdict, index) => typeof verdict === "object" && refuse(index, verdict.issues));
  refusals.throwAny();
  for (const [index, { document, isIdGenerated }] of documents.entries()) {
    if (rules.schema) refusals.addInvalid(index, await rules.schema.issuesOfNew(shown(document), isIdGenerated));
  }
  refusals.throwAny();
  for (const [index, { document }] of documents.entries()) {
    const validator = rules.validators[verdicts[index] as number]?.create;
    if (validator)
      refuse(index, await issuesOfValidator(() => validator(contextOf(target, "create", options), shown(document))));
  }
  refusals.throwAny();
}

/** As the driver does, this tells the caller's own object its new `_id`. */
function shareId(given: Document, { document, isIdGenerated }: NewDocument): void {
  if (isIdGenerated) Reflect.set(given, "_id", document._id);
}

export async function insertOne(target: Target, given: Document, givenOptions: unknown): Promise<InsertOneResult> {
  const options = allowed("insertOne", givenOptions);
  const fresh = newDocument(target, given, "document", options);
  await checkNew(target, [fresh], options);
  shareId(given, fresh);
  return target.collection.insertOne(fresh.document, statementOptions(options));
}

export async function insertMany(
  target: Target,
  given: readonly Document[],
  givenOptions: unknown,
): Promise<InsertManyResult> {
  const options = allowed("insertMany", givenOptions);
  if (!Array.isArray(given)) throw new QueryError("INVALID_QUERY", "expected an array of documents", "documents");
  const originals: Document[] = Array.from(given);
  const fresh = originals.map((document, index) => newDocument(target, document, `documents[${index}]`, options));
  await checkNew(target, fresh, options);
  fresh.forEach((one, index) => shareId(originals[index]!, one));
  const documents = fresh.map(({ document }) => document);
  return target.collection.insertMany(documents, { ...statementOptions(options), ...pick(options, ["ordered"]) });
}
