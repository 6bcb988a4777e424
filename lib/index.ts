import type * as Api from "../index";
import { Policy } from "./policy";

export {
  AccessValidatorError,
  AuthorizationError,
  ConfigError,
  PayloadError,
  QueryError,
  RolepipeError,
  SchemaError,
} from "./errors";

export const AccessPermissions = Object.freeze({
  None: 0,
  Read: 1,
  Create: 2,
  Update: 4,
  ReadUpdate: 5,
  ReadWrite: 7,
} as const);

export const compile = ((collections: unknown, options?: unknown) =>
  new Policy(collections, options)) as unknown as typeof Api.compile;

export const defineUpdateAccessValidator = (() => (validatorFields: unknown, validator: unknown) => ({
  validatorFields,
  validator,
})) as typeof Api.defineUpdateAccessValidator;

export const defineRole = (() => (role: unknown) => role) as typeof Api.defineRole;

// The type checker fails here when the exports and `index.d.ts` drift apart, in either direction.
type Exports = typeof import("./index");
type Covers<Declared, _Actual extends Declared> = never;
export type Checked = Covers<typeof Api, Exports> | Covers<keyof typeof Api, keyof Exports>;
