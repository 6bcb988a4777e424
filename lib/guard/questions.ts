// What a user may do, and why, asked without doing it.

import type { AccessExplanation, DocumentPermissions, InsertExplanation, QueryExplanation } from "../../index";
import { AuthorizationError, QueryError } from "../errors";
import type { Permitted } from "../core/protocol";
import { queryText } from "../core/query";
import { Mode } from "../wire/encode";
import { snapshot } from "../wire/snapshot";
import type { Call } from "./call";
import { asRead } from "./guard";
import { checkNew, type NewDocument, newDocument, rowOf } from "./write/new-document";
import { countDocuments } from "./read";
import { aggregate } from "./server/execute";
import { READ_ONLY } from "./terms";
import { consult, lookupRunner } from "./server/lookups";
import { isRefusal, type Issues, issuesOfDeleting } from "./hooks/validators";

const IDS_PER_LOOKUP = 1000;

export async function permissions(call: Call, ids: unknown): Promise<(DocumentPermissions | null)[]> {
  if (!Array.isArray(ids)) throw new QueryError("INVALID_QUERY", "expected an array of _id values", "ids");
  const pages = Array.from({ length: Math.ceil(ids.length / IDS_PER_LOOKUP) }, (_, page) => {
    const { user, encoder } = call.boundUser();
    const some = ids.slice(page * IDS_PER_LOOKUP, (page + 1) * IDS_PER_LOOKUP);
    return { request: { user, ids: encoder.encode(some, Mode.Data) }, encoder };
  });
  const lookups = lookupRunner(call, "read");
  const answers: (DocumentPermissions | null)[] = [];
  for (const { request, encoder } of pages) {
    const { reply } = await consult(call, "permissions", request, lookups, { encoder });
    for (const permitted of reply) answers.push(permitted && (await withValidators(call, permitted)));
  }
  return answers;
}

async function withValidators(call: Call, { forValidators, ...permitted }: Permitted): Promise<DocumentPermissions> {
  if (!forValidators || call.guard.isReadOnly) return withinTerms(call, permitted);
  const [lists, stored] = forValidators;
  const issues = await issuesOfDeleting(call, lists, () => asRead(call.guard, stored.buffer));
  return { ...permitted, delete: issues.length === 0 };
}

function withinTerms<T extends DocumentPermissions>({ guard }: Call, permitted: T): T {
  return guard.isReadOnly ? { ...permitted, update: [], delete: false } : permitted;
}

export async function canInsert(call: Call, document: unknown): Promise<boolean> {
  return (await issuesOfInserting(call, newDocument(call, document, "document"))).length === 0;
}

export async function explainInsert(call: Call, document: unknown): Promise<InsertExplanation> {
  const fresh = newDocument(call, document, "document");
  const { user, encoder } = call.payload;
  const options = { encoder, rows: rowOf(call, fresh) };
  const { reply } = await consult(call, "explainInsert", user, lookupRunner(call, "check"), options);
  const issues = await issuesOfInserting(call, fresh);
  return { ...withinTerms(call, reply), create: issues.length === 0, issues };
}

async function issuesOfInserting(call: Call, fresh: NewDocument): Promise<Issues> {
  if (call.guard.isReadOnly) return [{ ...READ_ONLY }];
  try {
    await checkNew(call, [fresh]);
    return [];
  } catch (error) {
    if (!isRefusal(error)) throw error;
    if (error instanceof AuthorizationError) return error.unauthorizedDocuments.flatMap(({ issues }) => issues);
    return error.issues.map(({ path, message: issue }) =>
      path.length > 0 ? { type: "field", field: path.join("."), issue } : { type: "document", issue },
    );
  }
}

export async function explainAccess(call: Call, id: unknown): Promise<AccessExplanation> {
  const { user, encoder } = call.boundUser();
  const request = { user, id: encoder.encode(id, Mode.Syntax) };
  const { reply } = await consult(call, "explainAccess", request, lookupRunner(call, "read"), { encoder });
  return withinTerms(call, reply);
}

export async function explainQuery(call: Call, given: unknown): Promise<QueryExplanation> {
  const filter = snapshot(given ?? {}, "filter", { onUndefined: call.ignoreUndefined ? "drop" : "keep" });
  const visible = await countDocuments(call, filter);
  const { user, encoder } = call.boundUser();
  const request = { user, query: queryText({ filter }, encoder) };
  const { reply } = await consult(call, "explainQuery", request, lookupRunner(call, "read"), { encoder });
  const [row] = await aggregate(call, "read", [{ $match: filter }, { $count: "n" }]).toArray();
  return { matching: Number(row?.n ?? 0), visible, ...reply };
}
