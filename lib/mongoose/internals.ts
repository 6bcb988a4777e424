// The parts of Mongoose 8 and 9 that the guard touches. Its own typings leave most of them out.

import type { EventEmitter } from "node:events";
import type { Collection, Db, Document } from "mongodb";
import type { DriverModule } from "../guard/driver";

export interface Mongoose {
  version: string;
  mongo: DriverModule;
  Document: { prototype: HydratedDocument };
  Model: EventEmitter & { prototype: HydratedDocument };
  Types: { Subdocument: { prototype: HydratedDocument }; Map: { prototype: object } };
  SchemaType: { prototype: object };
  Query: { prototype: object };
  Aggregate: { prototype: object };
}

export interface Connection extends EventEmitter {
  base: Mongoose;
  db: Db;
  collections: Record<string, ModelCollection>;
  models: Record<string, Model>;
  /** Those that share its client, through `useDb`. */
  otherDbs: Connection[];
  useDb: unknown;
}

/** A function or a method's name, and its arguments. */
export type QueuedCall = [((...given: unknown[]) => unknown) | string, unknown[]?];

/** Mongoose's wrapper, which holds calls back until the connection is open. */
export interface ModelCollection {
  name: string;
  conn: Connection;
  collection: Collection | null;
  queue: QueuedCall[];
  emitter: EventEmitter;
}

export interface Model {
  collection: ModelCollection;
  schema: Schema;
}

export interface Schema {
  paths: Record<string, SchemaType>;
  /** The paths of its nested objects. */
  nested: Record<string, boolean>;
  $timestamps?: { createdAt?: string; updatedAt?: string };
  options: { versionKey?: string | false };
  path(path: string): SchemaType | undefined;
}

export interface SchemaType {
  path: string;
  /** The schema of its subdocuments. */
  schema?: Schema;
  instance: string;
  defaultValue?: unknown;
  /** As written in the schema. */
  options?: { default?: unknown };
  selected?: boolean;
  cast(value: unknown, document: HydratedDocument, isLoading: boolean, prior: undefined, options: object): unknown;
  getDefault(scope: unknown, isLoading: boolean): unknown;
}

/** A default of a loaded document that is not saved until the user changes it. */
export interface Unsaved {
  path: string;
  /** It is saved once this path changes. */
  savedWith: string;
  /** Its value when the document was loaded. */
  text: string;
}

/** What the guard notes on a document. A clone of the document gets it too. */
interface Attached {
  rolepipeMayHide?: (path: string) => boolean;
  rolepipeWouldErase?: (path: string) => string | undefined;
  rolepipeUnsaved?: Unsaved[];
  rolepipeHiddenDefaults?: Set<string>;
}

export interface HydratedDocument {
  constructor: Model;
  $isNew: boolean;
  $isSubdocument?: boolean;
  _doc: Document;
  $__schema: Schema;
  $__: Attached & {
    /** Its nested objects, once they have been read. */
    getters?: object | undefined;
    activePaths: {
      getStatePaths(state: "default" | "modify"): object;
      init(path: string): void;
      default(path: string): void;
      clearPath(path: string): void;
    };
  };
  $__delta(): unknown;
  $__getValue(path: string): any;
  $isDefault(path: string): boolean;
  $populated(path: string): unknown;
  depopulate(path: string): void;
  ownerDocument(): HydratedDocument;
  toBSON(): Document;
}

/** The paths that Mongoose has noted as holding a default, or as changed. */
export function pathsIn({ $__ }: HydratedDocument, state: "default" | "modify"): string[] {
  return Object.keys($__.activePaths.getStatePaths(state));
}

/** Not enumerable, so that `v8.serialize` of the document, which throws on a function, passes it by. */
export function attach<Name extends keyof Attached>(
  { $__ }: HydratedDocument,
  name: Name,
  value: Attached[Name],
): void {
  Object.defineProperty($__, name, { value, enumerable: false, writable: true, configurable: true });
}

/** `proceed` calls the original method, with the same arguments unless it is given others. */
export type Around = (self: any, proceed: (others?: unknown[]) => any, given: any[]) => unknown;

/** Runs `around` in place of each method. One that this release of Mongoose lacks stays absent. */
export function wrap(holder: object, names: string | string[], around: Around): void {
  for (const name of [names].flat()) {
    const original: unknown = Reflect.get(holder, name);
    if (typeof original !== "function") continue;
    const value = function (this: unknown, ...given: unknown[]): unknown {
      return around(this, (others = given) => original.apply(this, others), given);
    };
    const enumerable = Object.getOwnPropertyDescriptor(holder, name)?.enumerable ?? false;
    Object.defineProperty(holder, name, { value, enumerable, writable: true, configurable: true });
  }
}

/** State shared by every copy of rolepipe in the process, as a bundler can make several. So a `name` must never change. */
export function shared<T>(name: string, make: () => T): T {
  return ((globalThis as Record<symbol, unknown>)[Symbol.for(`rolepipe.mongoose.${name}`)] ??= make()) as T;
}
