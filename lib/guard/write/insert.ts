import type { Document, InsertOneResult } from "mongodb";
import type { Call } from "../call";
import { executeWrite } from "../server/execute";
import { refuseDuplicate } from "./duplicates";
import { checkNew, type NewDocument, newDocument, redactionOf, shareId } from "./new-document";
import { Progress } from "./progress";
import { verified } from "./transact";

export async function insertOne(outer: Call, given: Document): Promise<InsertOneResult> {
  const fresh = newDocument(outer, given, "document");
  return verified(outer, new Progress(), async (call) => {
    await checkNew(call, [fresh]);
    shareId(fresh);
    await refuseDuplicate(call, fresh);
    return sendInsert(call, fresh);
  });
}

export function sendInsert(call: Call, fresh: NewDocument): Promise<InsertOneResult> {
  return executeWrite(call, redactionOf(call, fresh), ({ collection }, options) =>
    // Otherwise the driver would replace an upsert's `_id` of null.
    collection.insertOne(fresh.document, { ...options, forceServerObjectId: true }),
  );
}
