import type { Document, InsertManyResult, InsertOneResult } from "mongodb";
import { QueryError } from "../../errors";
import type { Call } from "../call";
import { checkNew, newDocument, redactionOf, shareId } from "./new-document";
import { pick } from "../options";
import { execute, executeWrite } from "../server/execute";

export async function insertOne(call: Call, given: Document): Promise<InsertOneResult> {
  const fresh = newDocument(call, given, "document");
  await checkNew(call, [fresh]);
  shareId(given, fresh);
  return executeWrite(call, redactionOf(call, fresh), ({ collection }, options) =>
    collection.insertOne(fresh.document, options),
  );
}

export async function insertMany(call: Call, given: readonly Document[]): Promise<InsertManyResult> {
  if (!Array.isArray(given)) throw new QueryError("INVALID_QUERY", "expected an array of documents", "documents");
  const originals: Document[] = Array.from(given);
  const fresh = originals.map((document, index) => newDocument(call, document, `documents[${index}]`));
  await checkNew(call, fresh);
  fresh.forEach((one, index) => shareId(originals[index]!, one));
  const documents = fresh.map(({ document }) => document);
  await call.giveWay();
  const statements = fresh.map((one, index) => ({ redaction: redactionOf(call, one), given: originals[index]! }));
  const ordered = pick(call.options, ["ordered"]);
  return execute(
    call,
    "write",
    ({ collection }, options) => collection.insertMany(documents, { ...options, ...ordered }),
    statements,
  );
}
