// What a user may do, and why, asked without doing it.

import type { AccessExplanation, DocumentPermissions, InsertExplanation } from "../../index";
import { AuthorizationError, QueryError } from "../errors";
import type { Permitted } from "../core/protocol";
import { Mode } from "../wire/encode";
import type { Call } from "./call";
import { asRead } from "./guard";
import { checkNew, type NewDocument, newDocument, rowOf } from "./write/new-document";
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
  if (!forValidators) return permitted;
  const [lists, stored] = forValidators;
  const issues = await issuesOfDeleting(call, lists, () => asRead(call.guard, stored.buffer));
  return { ...permitted, delete: issues.length === 0 };
}

export async function canInsert(call: Call, document: unknown): Promise<boolean> {
  return (await issuesOfInserting(call, newDocument(call, document, "document"))).length === 0;
}

export async function explainInsert(call: Call, document: unknown): Promise<InsertExplanation> {
  const fresh = newDocument(call, document, "document");
  const { user, encoder } = call.payload;
  const lookups = lookupRunner(call, "check");
  const { reply } = await consult(call, "explainInsert", user, lookups, {
    encoder,
    rows: rowOf(call, fresh),
  });
  const issues = await issuesOfInserting(call, fresh);
  return { ...reply, create: issues.length === 0, issues };
}

async function issuesOfInserting(call: Call, fresh: NewDocument): Promise<Issues> {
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
  const lookups = lookupRunner(call, "read");
  const { user, encoder } = call.boundUser();
  const request = { user, id: encoder.encode(id, Mode.Syntax) };
  return (await consult(call, "explainAccess", request, lookups, { encoder })).reply;
}
