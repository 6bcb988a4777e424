import type { Document, InsertOneResult } from "mongodb";
import type { Call } from "../call";
import { executeWrite } from "../server/execute";
import { refuseDuplicate } from "./duplicates";
import { checkNew, newDocument, redactionOf, shareId } from "./new-document";

export async function insertOne(call: Call, given: Document): Promise<InsertOneResult> {
  const fresh = newDocument(call, given, "document");
  await checkNew(call, [fresh]);
  shareId(given, fresh);
  await refuseDuplicate(call, fresh);
  return executeWrite(call, redactionOf(call, fresh), ({ collection }, options) =>
    collection.insertOne(fresh.document, options),
  );
}
