// How JavaScript values map to BSON. The encoder and `snapshot` both go by this, so what is checked is
// what the driver sends.

import { types } from "node:util";
import { BSON } from "mongodb";
import { QueryError } from "../errors";
import { Kind, MOST_BSON_BYTES } from "./format";
import { asInstalled, type BsonValue, INSTALLED_VERSION, remade, VERSION } from "./other-copies";

export const NO_BYTES = new Uint8Array();

/** Deserializes without changing any value's BSON type. */
export const EXACT = { promoteValues: false, promoteLongs: false, useBigInt64: false, bsonRegExp: true } as const;

/** A value that has no BSON form, or whose form would not be what it seems. */
export class Unusable {
  constructor(readonly reason: string) {}
}

/** A value with no parts of its own, in a form that the installed driver can send. */
export class Scalar {
  constructor(
    readonly value: unknown,
    readonly kind: Kind = Kind.Other,
  ) {}
}

const KIND_OF_TYPE: Record<string, Kind> = {
  BSONSymbol: Kind.Text,
  BSONRegExp: Kind.Regex,
  MinKey: Kind.MinKey,
  MaxKey: Kind.MaxKey,
  DBRef: Kind.Syntax,
  Code: Kind.Syntax,
};

/** A plain object of any realm, or one without a prototype. */
export function isPlain(value: object): boolean {
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === Object.prototype || prototype === null || Object.getPrototypeOf(prototype) === null;
}

export function isPlainObject(value: unknown): value is BSON.Document {
  return typeof value === "object" && value !== null && isPlain(value);
}

/** The driver asks an object for its `toBSON` form, once. Mongoose documents have one. */
export function unwrapped(value: unknown): unknown {
  const { toBSON } = (value ?? {}) as { toBSON?: unknown };
  return typeof toBSON === "function" ? toBSON.call(value) : value;
}

/** For anything but an array: what it is, or `undefined` for a document with fields. */
export function classify(value: object): Scalar | Unusable | undefined {
  const bson = value as BsonValue;
  const version: number | undefined = bson[VERSION];
  if (version !== undefined) return adopt(bson, version);
  if (isPlain(value) || types.isMap(value)) return undefined;
  if (types.isDate(value)) {
    const time = value.getTime();
    return Number.isNaN(time) ? new Unusable("is an invalid Date") : new Scalar(new Date(time));
  }
  if (types.isRegExp(value)) return new Scalar(new RegExp(value.source, value.flags), Kind.Regex);
  if (types.isUint8Array(value)) return new Scalar(Buffer.from(value));
  if (bson._bsontype !== undefined) return new Unusable("comes from a version of bson older than 5");
  const tag = Object.prototype.toString.call(value).slice(8, -1);
  return tag === "Object" ? undefined : new Unusable(`is a ${tag}, which BSON cannot hold`);
}

/** The driver refuses the values of another major version of bson, so they are made anew. */
function adopt(value: BsonValue, version: number): Scalar | Unusable {
  const kind = KIND_OF_TYPE[value._bsontype];
  const { unsigned, high } = value as unknown as BSON.Long;
  if (value._bsontype === "Long" && unsigned && high < 0) return new Unusable("is an unsigned Long past 63 bits");
  if (kind === Kind.Syntax) return new Scalar(copyScalar(value), kind);
  // The caller can change a Binary in place, after the check has seen it.
  const isKept = version === INSTALLED_VERSION && value._bsontype !== "Binary" && !Object.hasOwn(value, VERSION);
  return new Scalar(isKept ? value : remade(value, BSON, asInstalled), kind);
}

/** Why the driver would send something other than this primitive, if it would. */
export function primitiveFault(value: unknown): string | undefined {
  switch (typeof value) {
    case "string":
      return value.isWellFormed() ? undefined : "holds a lone surrogate, which UTF-8 cannot encode";
    case "bigint":
      return BigInt.asIntN(64, value) === value ? undefined : "is a bigint that does not fit in 64 bits";
    case "symbol":
      return "is a symbol";
    case "function":
      return "is a function";
    default:
      return undefined;
  }
}

export function keyFault(key: unknown): string | undefined {
  const isUsable = typeof key === "string" && key.isWellFormed() && !key.includes("\0");
  return isUsable ? undefined : "has a key that is not a string, or that holds NUL or a lone surrogate";
}

export function entriesOf(document: object): [string, unknown][] {
  return types.isMap(document) ? ([...document] as [string, unknown][]) : Object.entries(document);
}

/** An object with these fields, or a Map where the driver would reorder or misread an object's. */
export function documentOf(entries: [string, unknown][]): BSON.Document {
  const document = Object.fromEntries(entries);
  const keepsOrder = Object.keys(document).every((key, index) => key === entries[index]?.[0]);
  return keepsOrder && !Object.hasOwn(document, "_bsontype") ? document : new Map(entries);
}

/** Whether a key cannot simply be assigned to an object: see {@link documentOf}. */
export function isSpecialKey(key: string): boolean {
  const first = key.charCodeAt(0);
  return (first >= 48 && first <= 57) || key === "__proto__" || key === "_bsontype";
}

/** What a guard's driver has read can hold values of another version of `bson`. Most data holds none. */
function ofAnyCopy<T>(document: BSON.Document, use: (document: BSON.Document) => T): T {
  try {
    return use(document);
  } catch (error) {
    if (!(error instanceof BSON.BSONVersionError)) throw error;
    return use(asInstalled(document));
  }
}

export function sizeOf(document: BSON.Document): number {
  return ofAnyCopy(document, BSON.calculateObjectSize);
}

export function serialize(document: BSON.Document): Uint8Array {
  try {
    const bytes = ofAnyCopy(document, (data) => BSON.serialize(data, { ignoreUndefined: false }));
    // The serializer cuts a long string short at the end of its buffer, without a word.
    if (bytes.length <= MOST_BSON_BYTES + 16 * 1024) return bytes;
  } catch (error) {
    rethrowTooLarge(error);
  }
  throw tooLarge();
}

/** For an error of the serializer, or of the driver, which runs past the end of a buffer when a command is too large. */
export function rethrowTooLarge(error: unknown): never {
  throw (error as Error | undefined)?.name === "RangeError" ? tooLarge() : error;
}

export function tooLarge(): QueryError {
  return new QueryError("TOO_LARGE", "the request is larger than a 16 MB MongoDB command can be");
}

/** A copy of a scalar that shares nothing with it. */
export function copyScalar(value: unknown): unknown {
  if (typeof value !== "object") return value;
  return value instanceof Date ? new Date(value) : BSON.deserialize(serialize({ value }), EXACT).value;
}
