// The copy of the driver that made a guard's `db`. It need not be the one that rolepipe imports.

import * as installed from "mongodb";
import type { Db } from "mongodb";
import { cached } from "../cached";
import {
  type BsonValue,
  converterTo,
  INSTALLED_VERSION,
  posing,
  remade,
  VERSION,
  withBsonValues,
} from "../wire/other-copies";

export type DriverModule = typeof installed;

export interface Driver {
  /** For the errors that are thrown in its name. */
  classes: DriverModule;
  /** Converts the data's BSON values to this copy's classes. */
  own<T>(data: T): T;
}

const unchanged = <T>(data: T): T => data;
const drivers = new WeakMap<object, Driver>();

export function driverOf(db: Db): Driver {
  return cached(drivers, db.constructor, () => {
    const found = db instanceof installed.Db ? installed : loadedModule(db);
    return found ? withModule(found) : withoutModule(db);
  });
}

/** Registers a copy whose module the caller has. */
export function introduce(module: DriverModule): void {
  drivers.set(module.Db, withModule(module));
}

function withModule(classes: DriverModule): Driver {
  return { classes, own: classes.ObjectId === installed.ObjectId ? unchanged : converterTo(classes.BSON) };
}

function loadedModule(db: Db): DriverModule | undefined {
  const entries = Object.entries(require.cache ?? {}).filter(([file]) => /[\\/]lib[\\/]index\.js$/.test(file));
  const isOwner = (exported: Partial<DriverModule> | undefined): exported is DriverModule =>
    Object.hasOwn(exported ?? {}, "MongoServerError") && exported?.Db === db.constructor;
  return entries.map(([, module]) => module?.exports).find(isOwner);
}

/** Inside a bundle, its classes are out of reach. A session's id tells which version of `bson` it has. */
function withoutModule(db: Db): Driver {
  const session = db.client?.startSession();
  const version: number = (session?.id?.id as BsonValue | undefined)?.[VERSION] ?? INSTALLED_VERSION;
  session?.endSession().catch(() => {});
  const own = <T>(data: T): T =>
    withBsonValues(data, (value) =>
      value[VERSION] === version ? value : posing(remade(value, installed.BSON, own), { value: version }),
    );
  return { classes: installed, own: version === INSTALLED_VERSION ? unchanged : own };
}

/** The `db`, whose commands and collections then take values of any copy. */
export function accepting(db: Db, { own }: Driver): Db {
  if (own === unchanged) return db;
  const converting = <T extends object>(object: T): T =>
    new Proxy(object, {
      get(target, name) {
        const member: unknown = Reflect.get(target, name);
        if (typeof member !== "function") return member;
        return (...given: unknown[]): unknown => {
          const result: object = member.apply(target, own(given));
          return name === "collection" ? converting(result) : result;
        };
      },
    });
  return converting(db);
}

/** `instanceof` knows one copy only. Each of the driver's classes gives its name by a getter. */
export function errorClass(error: unknown, name: string): Function | undefined {
  let type: unknown = error;
  while (typeof type === "object" && type !== null) {
    type = Object.getPrototypeOf(type);
    if (type && Object.getOwnPropertyDescriptor(type, "name")?.get?.call(error) === name) return type.constructor;
  }
  return undefined;
}
