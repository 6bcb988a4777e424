import type { Document, InsertManyResult, InsertOneResult } from "mongodb";
import { QueryError } from "../../errors";
import type { Call } from "../call";
import { checkNew, newDocument, secrecyOf, shareId } from "./new-document";
import { pick } from "../options";
import { execute } from "../server/execute";

export async function insertOne(call: Call, given: Document): Promise<InsertOneResult> {
  const fresh = newDocument(call, given, "document");
  await checkNew(call, [fresh]);
  shareId(given, fresh);
  const statement = { secrecy: secrecyOf(call, fresh) };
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
  const statements = fresh.map((one, index) => ({ secrecy: secrecyOf(call, one), given: originals[index]! }));
  return execute(call.guard, ({ collection }) => collection.insertMany(documents, options), statements);
}
