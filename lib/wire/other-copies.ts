// An app can hold several copies of `bson`: Mongoose brings its own. A serializer refuses the values of another major version.

import { types } from "node:util";
import { BSON } from "mongodb";

type Bson = typeof BSON;
export type BsonValue = Record<string | symbol, any> & { _bsontype: string };

export const VERSION = Symbol.for("@@mdb.bson.version");
/** From version 7, the serializer reads this in place of `_bsontype`. */
const TYPE = Symbol.for("@@mdb.bson.type");

export const INSTALLED_VERSION: number = (new BSON.MinKey() as unknown as BsonValue)[VERSION];

/** A new value of the classes of `bson`. `inner` is for the values that a DBRef or a Code holds. */
export function remade(value: BsonValue, bson: Bson, inner: <T>(part: T) => T): object {
  switch (value._bsontype) {
    case "ObjectId":
      return new bson.ObjectId(value.id as Uint8Array);
    case "Long":
      return new bson.Long(value.low, value.high, value.unsigned);
    case "Timestamp":
      return new bson.Timestamp({ t: value.high >>> 0, i: value.low >>> 0 });
    case "Decimal128":
      return new bson.Decimal128(Buffer.from(value.bytes as Uint8Array));
    case "Binary": {
      const bytes = Buffer.from((value.buffer as Uint8Array).subarray(0, value.position));
      const isUuid = value.sub_type === BSON.Binary.SUBTYPE_UUID && bytes.length === 16;
      return isUuid ? new bson.UUID(bytes) : new bson.Binary(bytes, value.sub_type);
    }
    case "BSONRegExp":
      return new bson.BSONRegExp(value.pattern, value.options);
    case "Code":
      return new bson.Code(value.code, inner(value.scope));
    case "DBRef":
      return new bson.DBRef(value.collection, inner(value.oid), value.db, inner(value.fields));
    default:
      // Double, Int32, BSONSymbol, MinKey and MaxKey.
      return new bson[value._bsontype as "Int32"](value.value);
  }
}

/** Makes a value of the installed classes report the version that `descriptor` gives. */
export function posing<T extends object>(value: T, descriptor: PropertyDescriptor): T {
  if (!(TYPE in value)) Object.defineProperty(value, TYPE, { value: (value as BsonValue)._bsontype });
  return Object.defineProperty(value, VERSION, descriptor);
}

/** The same data, with `change` applied to each BSON value. What holds no changed value is not copied. */
export function withBsonValues<T>(data: T, change: (value: BsonValue) => unknown): T {
  if (typeof data !== "object" || data === null) return data;
  if (Array.isArray(data)) {
    const items = data.map((item: unknown) => withBsonValues(item, change));
    return items.some((item, index) => !Object.is(item, data[index])) ? (items as T) : data;
  }
  if (VERSION in data) return change(data as unknown as BsonValue) as T;
  const isMap = types.isMap(data);
  if (!isMap && Object.getPrototypeOf(data) !== Object.prototype) return data;
  const entries: [unknown, unknown][] = isMap ? [...data] : Object.entries(data);
  const changed = withBsonValues(entries, change);
  if (changed === entries) return data;
  // The driver reads a Map's `_id` from a property.
  return isMap ? Object.assign(new Map(changed), withBsonValues({ ...data }, change)) : Object.fromEntries(changed);
}

/** Gives a function that brings data to the classes of `bson`. */
export function converterTo(bson: Bson): <T>(data: T) => T {
  const isReady = (value: BsonValue): boolean =>
    !value.oid && !value.scope && !Object.hasOwn(value, VERSION) && value instanceof bson.BSONValue;
  const convert = <T>(data: T): T =>
    withBsonValues(data, (value) => (isReady(value) ? value : remade(value, bson, convert)));
  return convert;
}

export const asInstalled = converterTo(BSON);
