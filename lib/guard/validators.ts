import type { AccessValidatorContext, SchemaIssue, UnauthorizedDocument } from "../../index";
import { AccessValidatorError, AuthorizationError, SchemaError } from "../errors";
import type { Options } from "./options";
import type { Target } from "./target";

export type Issues = UnauthorizedDocument["issues"];

export function contextOf(
  target: Target,
  action: AccessValidatorContext["action"],
  { session }: Options,
): AccessValidatorContext {
  const { db, rules, payload } = target;
  const context = { database: db.databaseName, collection: rules.name, action, accessData: payload, client: db.client };
  return session ? { ...context, session } : context;
}

/** Why a validator refuses. `return doc.owner && ...` can give null, 0 or "", and those refuse too. */
export async function issuesOfValidator(validate: () => unknown): Promise<Issues> {
  try {
    const verdict = await validate();
    if (verdict || verdict === undefined) return [];
    throw new AccessValidatorError();
  } catch (error) {
    if (error instanceof AccessValidatorError) return [{ type: "document", issue: error.message }];
    throw error;
  }
}

/** What a write's checks have turned down so far. */
export class Refusals {
  readonly #unauthorized: UnauthorizedDocument[] = [];
  readonly #invalid: SchemaIssue[] = [];

  get count(): number {
    return this.#unauthorized.length + this.#invalid.length;
  }

  /** Each of these says whether there was anything to add. */
  addUnauthorized(document: UnauthorizedDocument): boolean {
    if (document.issues.length > 0) this.#unauthorized.push(document);
    return document.issues.length > 0;
  }

  addInvalid(index: number, issues: Omit<SchemaIssue, "index">[]): boolean {
    for (const issue of issues) this.#invalid.push({ index, ...issue });
    return issues.length > 0;
  }

  throwAny(): void {
    if (this.#unauthorized.length > 0) throw new AuthorizationError(this.#unauthorized);
    if (this.#invalid.length > 0) throw new SchemaError(this.#invalid);
  }
}
