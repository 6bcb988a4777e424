// Asks the validators of roles, and gathers what a write's checks refuse.

import { isDeepStrictEqual } from "node:util";
import type { Document } from "mongodb";
import type { AccessPayload, AccessValidatorContext, SchemaIssue, UnauthorizedDocument } from "../../../index";
import type { Validators } from "../../core/config";
import { AccessValidatorError, AuthorizationError, SchemaError, warn } from "../../errors";
import type { Call } from "../call";
import { issuesOfValidators } from "../decisions";
import { runHook } from "./run";

const MOST_REFUSALS = 1000;

export type Issues = UnauthorizedDocument["issues"];

/** Runs one role's validator. `question` gives all that `validate` shows it beside the context. */
export function askValidator<Action extends "create" | "update" | "delete">(
  call: Call,
  action: Action,
  { role }: Validators,
  question: () => Document[],
  validate: (context: AccessValidatorContext<AccessPayload, Action>) => unknown,
): Promise<Issues> {
  const { guard, payload, callerSession: session } = call;
  const { client, databaseName: database } = guard.db;
  const withContext = (): unknown => {
    const context = {
      database,
      collection: guard.rules.name,
      action,
      role,
      accessData: payload.accessData(),
      client,
    };
    return validate(session ? { ...context, session } : context);
  };
  const ask = (): Promise<Issues> => issuesOfValidator(withContext);
  return runHook(call, () => [{ [action]: role }, ...question()], ask);
}

/** Mongalayer's validators find the role there. It is no field, so it is not enumerable. */
export function withRole(document: Document, { role }: Validators): Document {
  const isField = Object.hasOwn(document, "__mongalayer_role");
  return Object.defineProperty(document, "__mongalayer_role", {
    value: role,
    enumerable: isField,
    configurable: true,
    writable: true,
  });
}

/** Mongalayer stores what a validator writes into its argument. Here that is dropped, which must not pass unnoticed. */
export function warnIfChanged(call: Call, validators: Validators, given: Document, original: () => Document): void {
  if (validators.hasWarned || isDeepStrictEqual(given, original())) return;
  validators.hasWarned = true;
  const message =
    `a validator of the role "${validators.role}" of ${call.guard.rules.name} changed its argument. That change is ` +
    'not stored. For a field such as createdBy, give the collection stamps: see "Stamps" in docs/writing.md';
  warn("VALIDATOR_CHANGED_ARGUMENT", message);
}

/** Why a validator refuses. `return doc.owner && ...` can give null, 0 or "", and those refuse too. */
export async function issuesOfValidator(validate: () => unknown, byDefault?: string): Promise<Issues> {
  try {
    const verdict = await validate();
    if (verdict || verdict === undefined) return [];
    throw new AccessValidatorError(byDefault);
  } catch (error) {
    if (!(error instanceof AccessValidatorError)) throw error;
    const issue = { type: "document", issue: error.message } as const;
    issuesOfValidators.add(issue);
    return [issue];
  }
}

/** What each role's validator has said of one document. */
export type ValidatorAnswers = Map<number, Issues>;

/** `lists` are lists of roles, as the core gives them. In each, the validator of one must agree. */
export async function issuesOfRoles(
  call: Call,
  lists: number[][],
  ask: (own: Validators) => Promise<Issues>,
  answers: ValidatorAnswers = new Map(),
): Promise<Issues> {
  for (const roles of lists) {
    const agrees = (role: number): boolean => answers.get(role)?.length === 0;
    for (const role of roles) {
      if (answers.has(role) || roles.some(agrees)) continue;
      await call.giveWay();
      answers.set(role, await ask(call.guard.rules.validators[role]!));
    }
    if (!roles.some(agrees)) return roles.flatMap((role) => answers.get(role)!);
  }
  return [];
}

export function issuesOfDeleting(call: Call, lists: number[][], stored: () => Document): Promise<Issues> {
  const question = (): Document[] => [stored()];
  return issuesOfRoles(call, lists, (own) =>
    askValidator(call, "delete", own, question, (context) => own.delete!(context, withRole(stored(), own))),
  );
}

/** What a write's checks have turned down so far. */
export class Refusals {
  readonly #unauthorized: UnauthorizedDocument[] = [];
  readonly #invalid: SchemaIssue[] = [];
  /** That of the first unauthorized document. */
  #role: string | null = null;

  /** Looking further would only make the error longer. */
  get hasEnough(): boolean {
    return this.#unauthorized.length + this.#invalid.length >= MOST_REFUSALS;
  }

  addUnauthorized(document: UnauthorizedDocument, role: string | null): void {
    if (this.#unauthorized.length === 0) this.#role = role;
    if (document.issues.length > 0) this.#unauthorized.push(document);
  }

  addInvalid(index: number, issues: Omit<SchemaIssue, "index">[]): void {
    for (const issue of issues) this.#invalid.push({ index, ...issue });
  }

  throwAny(): void {
    if (this.#unauthorized.length > 0) {
      // Not enumerable: sent to a client as JSON, it would tell a banned user from a stranger.
      const role = { value: this.#role, writable: true, configurable: true };
      throw Object.defineProperty(new AuthorizationError(this.#unauthorized), "role", role);
    }
    if (this.#invalid.length > 0) throw new SchemaError(this.#invalid);
  }
}

export function isRefusal(error: unknown): error is AuthorizationError | SchemaError {
  return error instanceof AuthorizationError || error instanceof SchemaError;
}
