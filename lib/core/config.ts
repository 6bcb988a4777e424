// Splits a config in two: the roles, for the core, and the schemas and validators, which only JavaScript can run.

import { types } from "node:util";
import type { Document } from "mongodb";
import type { AccessPayload, AccessValidatorContext, VerifiedChanges, VerifyContext } from "../../index";
import { ConfigError } from "../errors";
import { Schema } from "../schema";
import { docText, type Encoder, hidesFields, Mode } from "../wire/encode";
import { MOST_LEVELS, MOST_VALUES } from "../wire/format";
import { isPlain, keyFault } from "../wire/values";

/** The tests' way to `src/config/thresholds.rs`. */
const THRESHOLDS = Symbol.for("rolepipe.thresholds");

export interface Validators {
  role: string;
  create?: ((context: AccessValidatorContext, doc: Document) => unknown) | undefined;
  update?: ((context: AccessValidatorContext, doc: Document, update: Document) => unknown) | undefined;
  delete?: ((context: AccessValidatorContext<AccessPayload, "delete">, doc: Document) => unknown) | undefined;
  /** Its update validator is given the document as it would be stored. */
  wantsResult: boolean;
  updateFields?: readonly string[] | undefined;
  /** One of them has changed its argument, and the process has been warned. */
  hasWarned?: boolean;
}

export interface Hooks {
  schema: Schema | undefined;
  verify: ((context: VerifyContext, changes: VerifiedChanges) => unknown) | undefined;
  /** By the role's index. */
  validators: Validators[];
  /** There is a schema, or some role has an update validator. */
  judgesUpdates: boolean;
  /** Some role has a delete validator. */
  judgesDeletes: boolean;
}

interface GivenCollection {
  schema?: unknown;
  stamps?: unknown;
  verify?: Hooks["verify"];
  access?: {
    role: string;
    validators?: {
      create?: Validators["create"];
      delete?: Validators["delete"];
      update?: { validator: NonNullable<Validators["update"]>; result?: boolean };
    };
  }[];
}

function isRecord(value: unknown): value is Record<string, GivenCollection> {
  const isObject = typeof value === "object" && value !== null && !Array.isArray(value) && !types.isMap(value);
  return isObject && !hidesFields(value) && !Object.keys(value).some(keyFault);
}

/** As the fields of a document in wire text. Whatever is not an object here goes to the core as it is, to be reported there. */
export function configText(collections: unknown, options: unknown, encoder: Encoder): [string, string][] {
  if (!isRecord(collections))
    throw new ConfigError("INVALID_CONFIG", "expected a plain object of collections, by name");
  const each = Object.entries(collections).map(([name, collection]) => {
    if (!isRecord(collection)) throw new ConfigError("INVALID_CONFIG", "expected a plain object with access", name);
    const schema = Schema.from(collection.schema, `${name}.schema`);
    const keys = schema?.keysOnTheWayTo(namedFields(collection), otherPaths(collection));
    return [name, encoder.encode({ ...collection, schema: keys }, Mode.Syntax)] as const;
  });
  return [
    ["collections", docText(each)],
    ["symbolKeys", encoder.encode(placesOfSymbolKeys(collections), Mode.Syntax)],
    ["options", encoder.encode(options, Mode.Syntax)],
    ["thresholds", encoder.encode((options as Record<symbol, unknown> | undefined)?.[THRESHOLDS], Mode.Syntax)],
  ];
}

/** Wire text has no symbols, so the core could not see that one stood for a condition. */
function placesOfSymbolKeys(collections: Record<string, GivenCollection>): string[] {
  const [seen, places] = [new Set<object>(), [] as string[]];
  // The core refuses a config that is deeper or longer than this looks.
  const visit = (value: unknown, at: string, level: number): void => {
    if (typeof value !== "object" || value === null || level > MOST_LEVELS || seen.has(value)) return;
    seen.add(value);
    if (Array.isArray(value)) {
      if (value.length <= MOST_VALUES) value.forEach((item, index) => visit(item, `${at}[${index}]`, level + 1));
    } else if (isPlain(value)) {
      if (Object.getOwnPropertySymbols({ ...value }).length > 0) places.push(at);
      for (const [key, field] of Object.entries(value)) visit(field, `${at}.${key}`, level + 1);
    }
  };
  for (const [name, { access, stamps }] of Object.entries(collections)) {
    visit(access, `${name}.access`, 0);
    visit(stamps, `${name}.stamps`, 0);
  }
  return places;
}

/** The paths that must be in a schema which shows its keys. The core has not checked their form yet. */
function namedFields({ access, references }: { access?: unknown; references?: object }): string[] {
  type Role = { fields?: object; elements?: object; deny?: { fields?: object } } | null;
  const roles = Array.isArray(access) ? (access as Role[]) : [];
  const holders = roles.flatMap((role) => [role?.fields, role?.deny?.fields, role?.elements]);
  return [...holders, references].flatMap((holder) => Object.keys(holder ?? {}));
}

/** The paths in `arrays` and in each `localField`. The core has not checked their form yet. */
function otherPaths({ access, arrays }: { access?: unknown; arrays?: unknown }): string[] {
  const each = (value: unknown, key: string): unknown[] =>
    [value].flat().flatMap((one) => (one as Record<string, unknown> | null | undefined)?.[key]);
  return [arrays, each(each(access, "collection"), "localField")].flat().filter((path) => typeof path === "string");
}

/** For a collection that the core has accepted. */
export function hooksOf(collection: GivenCollection, validatorFields: (string[] | null)[]): Hooks {
  const validators = (collection.access ?? []).map(({ role, validators: given }, index) => ({
    role,
    create: given?.create?.bind(given),
    delete: given?.delete?.bind(given),
    update: given?.update?.validator.bind(given.update),
    wantsResult: given?.update?.result === true,
    updateFields: validatorFields[index] ?? undefined,
  }));
  const schema = Schema.from(collection.schema, "schema");
  const judgesUpdates = schema !== undefined || validators.some(({ update }) => update);
  const verify = collection.verify?.bind(collection);
  return { schema, verify, validators, judgesUpdates, judgesDeletes: validators.some((own) => own.delete) };
}
