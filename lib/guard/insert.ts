import type { Document, InsertManyResult, InsertOneResult } from "mongodb";
import { QueryError } from "../errors";
import type { Call } from "./call";
import { checkNew, newDocument, shareId } from "./new-document";
import { pick } from "./options";
import { execute } from "./server/execute";
import { secrecyOfInserts } from "./server/errors";

export async function insertOne(call: Call, given: Document): Promise<InsertOneResult> {
  const fresh = newDocument(call, given, "document");
  await checkNew(call, [fresh]);
  shareId(given, fresh);
  const statement = { secrecy: secrecyOfInserts(call.guard) };
  return execute(call.guard, ({ collection }) => collection.insertOne(fresh.document, call.statementOptions()), [
    statement,
  ]);
}

export async function insertMany(call: Call, given: readonly Document[]): Promise<InsertManyResult> {
  if (!Array.isArray(given)) throw new QueryError("INVALID_QUERY", "expected an array of documents", "documents");
  const originals: Document[] = Array.from(given);
  const fresh = originals.map((document, index) => newDocument(call, document, `documents[${index}]`));
  await checkNew(call, fresh);
  fresh.forEach((one, index) => shareId(originals[index]!, one));
  const documents = fresh.map(({ document }) => document);
  await call.giveWay();
  const options = { ...call.statementOptions(), ...pick(call.options, ["ordered"]) };
  const statements = originals.map((one) => ({ secrecy: secrecyOfInserts(call.guard), given: one }));
  return execute(call.guard, ({ collection }) => collection.insertMany(documents, options), statements);
}
