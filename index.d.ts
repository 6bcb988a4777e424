import type { EventEmitter } from "node:events";
import type { Readable } from "node:stream";
import type {
  AggregateOptions,
  AnyBulkWriteOperation,
  BSONSerializeOptions,
  BSONTypeAlias,
  BulkWriteOptions,
  BulkWriteResult,
  ChangeStreamDocument,
  ChangeStreamOptions,
  ClientSession,
  CollationOptions,
  CollectionOptions,
  CountDocumentsOptions,
  Db,
  DeleteOptions,
  DeleteResult,
  Document,
  EstimatedDocumentCountOptions,
  Filter,
  FindOneAndDeleteOptions,
  FindOneAndReplaceOptions,
  FindOneAndUpdateOptions,
  FindOptions,
  Flatten,
  Hint,
  InsertManyResult,
  InsertOneOptions,
  InsertOneResult,
  ModifyResult,
  MongoClient,
  OptionalUnlessRequiredId,
  ReadConcern,
  ReadConcernLike,
  ReadPreference,
  ReadPreferenceLike,
  ReplaceOptions,
  Sort,
  SortDirection,
  UpdateFilter,
  UpdateOptions,
  UpdateResult,
  WithId,
  WithoutId,
  WriteConcern,
} from "mongodb";

// Only what is marked `export` is public.
export {};

// ---------------------------------------------------------------------------------------------- Config

/** Bit flags for a role's `document` and `fields`. Combine them with `|`. */
export declare const AccessPermissions: {
  /** Nothing. A role that can read nothing makes its documents invisible. */
  readonly None: 0;
  /** See the field. */
  readonly Read: 1;
  /** Give the field in a new document. */
  readonly Create: 2;
  /** Change or remove the field. */
  readonly Update: 4;
  /** `Read | Update`. */
  readonly ReadUpdate: 5;
  /** `Read | Create | Update`. */
  readonly ReadWrite: 7;
};
/** Any combination of the {@link AccessPermissions} flags, from 0 to 7. */
export type AccessPermissions = number;

/** What your backend knows about the user. A `%%` placeholder is a path into it. */
export type AccessPayload = Record<string, any>;

type Scalar = string | number | boolean | bigint | Date | Uint8Array | RegExp | { _bsontype: string };

type PathsOf<T, Depth extends unknown[] = []> = Depth["length"] extends 5
  ? string
  : T extends Scalar | null | undefined
    ? never
    : T extends readonly unknown[]
      ? "length" | `${number}` | `${number}.${string}`
      : string extends keyof T
        ? string
        : {
            [K in keyof T & string]: 0 extends 1 & T[K]
              ? K | `${K}.${string}`
              : T[K] extends (...args: never[]) => unknown
                ? never
                : K | `${K}.${PathsOf<T[K], [...Depth, unknown]>}`;
          }[keyof T & string];

type Placeholder<Payload> = `%%${0 extends 1 & Payload ? string : PathsOf<Payload>}`;

type RootField<T> = (T extends unknown ? keyof T & string : never) | "_id";

type PathsInto<T, Depth extends unknown[]> = Depth["length"] extends 5
  ? string
  : unknown extends T
    ? string
    : T extends Scalar | null | undefined
      ? never
      : T extends readonly (infer Item)[]
        ? PathsInto<Item, [...Depth, unknown]>
        : string extends keyof T
          ? string
          : { [K in keyof T & string]: K | `${K}.${PathsInto<T[K], [...Depth, unknown]>}` }[keyof T & string];

/** A part of a path that stands for any one key of an object, or for a key from the payload. */
type Pattern = "*" | `{%%${string}}`;

/** A key of `fields`. What follows a pattern is not checked. */
type FieldKey<T> = FieldPath<T> | `${"" | `${FieldPath<T>}.`}${Pattern}${"" | `.${string}`}`;

type FieldFlags<T> =
  string extends RootField<T>
    ? { [path: string]: AccessPermissions | undefined }
    : { [K in FieldKey<T>]?: AccessPermissions };

/** A root field, or a dotted path that reaches through arrays without naming a position. */
type FieldPath<T> = RootField<T> | PathsInto<T, []>;

/** Any string. Unlike `string`, it does not swallow the literals beside it, so the editor still offers them. */
type AnyString = string & Record<never, never>;

type Operand<V, Payload> =
  | Placeholder<Payload>
  | null
  | (unknown extends V
      ? AnyString | number | boolean | bigint | object
      : V extends string
        ? string extends V
          ? AnyString
          : V
        : V extends Scalar
          ? V
          : V extends readonly (infer Item)[]
            ? Operand<Item, Payload> | readonly Operand<Item, Payload>[]
            : V extends object
              ? { [K in keyof V]: Operand<V[K], Payload> }
              : never);

type List<V, Payload> = readonly Operand<V, Payload>[] | Placeholder<Payload>;

type TypeName = BSONTypeAlias | "number";

/** A field, the server's time, a placeholder or a constant. Text that could be taken for a field needs `$literal`. */
type Term<T, Payload> =
  | `$${FieldPath<T>}`
  | "$$NOW"
  | `$$OLD.${FieldPath<T>}`
  | Placeholder<Payload>
  | PlainText
  | Exclude<Scalar, string | RegExp>
  | null
  | readonly Term<T, Payload>[]
  | Expression<T, Payload>;

// prettier-ignore
type Letter = "a" | "b" | "c" | "d" | "e" | "f" | "g" | "h" | "i" | "j" | "k" | "l" | "m" | "n" | "o" | "p" | "q" | "r" | "s"
  | "t" | "u" | "v" | "w" | "x" | "y" | "z";

type PlainText = "" | `${Letter | Uppercase<Letter> | number | "_" | "-" | "/" | "#" | "@" | "."}${string}`;

type Pair<T, Payload> = readonly [left: Term<T, Payload>, right: Term<T, Payload>];

interface DateArithmetic<T, Payload> {
  /** A date, or an ObjectId for its time. */
  startDate: Term<T, Payload>;
  /** Days and months are those of UTC. */
  unit: "year" | "quarter" | "month" | "week" | "day" | "hour" | "minute" | "second" | "millisecond";
  /** A whole number. */
  amount: Term<T, Payload>;
  /** No other is taken. */
  timezone?: "UTC";
}

/**
 * What a role's `$expr` takes. Each means what it means to the server, and none throws. Where an operand is null, missing or
 * of the wrong type, a computed value is unknown: the comparison around it never grants, and never lifts a ban.
 */
interface Expression<T, Payload> {
  /** The two are equal. */
  $eq?: Pair<T, Payload>;
  /** The two differ. */
  $ne?: Pair<T, Payload>;
  /** The left is greater, in BSON's order of all types. */
  $gt?: Pair<T, Payload>;
  /** The left is greater or equal. */
  $gte?: Pair<T, Payload>;
  /** The left is less. A missing field is less than every value. */
  $lt?: Pair<T, Payload>;
  /** The left is less or equal. */
  $lte?: Pair<T, Payload>;
  /** The right is an array that holds the left. */
  $in?: Pair<T, Payload>;
  /** All hold. */
  $and?: readonly Term<T, Payload>[];
  /** Some hold. */
  $or?: readonly Term<T, Payload>[];
  /** The opposite. */
  $not?: Term<T, Payload>;
  /** The sum of numbers, or a date so many milliseconds later. */
  $add?: readonly Term<T, Payload>[];
  /** The difference of two numbers or two dates, or a date so many milliseconds earlier. */
  $subtract?: Pair<T, Payload>;
  /** A later date. */
  $dateAdd?: DateArithmetic<T, Payload>;
  /** An earlier date. */
  $dateSubtract?: DateArithmetic<T, Payload>;
  /** The length of an array. */
  $size?: Term<T, Payload>;
  /** The first that is neither null nor missing, or else the last. */
  $ifNull?: readonly Term<T, Payload>[];
  /** Every element of the left array is in the right one. */
  $setIsSubset?: Pair<T, Payload>;
  /** The elements that all the arrays have, each once and in order. */
  $setIntersection?: readonly Term<T, Payload>[];
  /** The text of an ObjectId, a whole number, a date or a boolean. */
  $toString?: Term<T, Payload>;
  /** The ObjectId that 24 hexadecimal digits spell. */
  $toObjectId?: Term<T, Payload>;
  /** This value as it stands. */
  $literal?: unknown;
}

/** A mask, or the positions of its bits. */
type Bits<Payload> = number | bigint | Uint8Array | { _bsontype: string } | readonly number[] | Placeholder<Payload>;

/** The operators of a role's filter. Each means what it means in `find`. */
interface Operators<V, Payload> {
  /** Equals the value. */
  $eq?: Operand<V, Payload>;
  /** Does not equal the value. */
  $ne?: Operand<V, Payload>;
  /** Is greater than the value. */
  $gt?: Operand<V, Payload>;
  /** Is at least the value. */
  $gte?: Operand<V, Payload>;
  /** Is less than the value. */
  $lt?: Operand<V, Payload>;
  /** Is at most the value. */
  $lte?: Operand<V, Payload>;
  /** Equals one of the values. */
  $in?: List<V, Payload>;
  /** Equals none of the values. */
  $nin?: List<V, Payload>;
  /** Holds every one of the values. */
  $all?: List<V, Payload> | readonly Pick<Operators<V, Payload>, "$elemMatch">[];
  /** The field is there, or is not. */
  $exists?: boolean | Placeholder<Payload>;
  /** Is an array of this length. */
  $size?: number | Placeholder<Payload>;
  /** Is a string that matches this pattern. It takes no placeholder. */
  $regex?: string | RegExp;
  /** The flags of `$regex`, out of `imsxu`. */
  $options?: string;
  /** Has one of these BSON types. It takes no placeholder. */
  $type?: TypeName | number | readonly (TypeName | number)[];
  /** Is a number that leaves this remainder. It takes no placeholder. */
  $mod?: readonly [divisor: number, remainder: number];
  /** All of these bits are 1. Like the next three, it is unknown where the field has no bits. */
  $bitsAllSet?: Bits<Payload>;
  /** Some of these bits are 1. */
  $bitsAnySet?: Bits<Payload>;
  /** All of these bits are 0. */
  $bitsAllClear?: Bits<Payload>;
  /** Some of these bits are 0. */
  $bitsAnyClear?: Bits<Payload>;
  /** One element passes all of these conditions. */
  $elemMatch?: Operators<unknown, Payload> | AccessFilter<Document, Payload>;
  /** The opposite of these operators. */
  $not?: Operators<V, Payload>;
}

type Condition<V, Payload> = Operand<V, Payload> | Operators<V, Payload>;

type Comparison<Payload> = readonly [left: Operand<unknown, Payload>, right: Operand<unknown, Payload>];

/** Not an interface, which would keep a typed filter from passing for an untyped one. */
type Clauses<T, Payload> = {
  /** Every filter holds. */
  $and?: readonly AccessFilter<T, Payload>[];
  /** Some filter holds. */
  $or?: readonly AccessFilter<T, Payload>[];
  /** No filter holds. */
  $nor?: readonly AccessFilter<T, Payload>[];
  /** Compares `"$field"`s, placeholders, constants and `"$$NOW"`, the server's time. In `after`, `"$$OLD.field"` is the
   * document before the update. In `targetFilter`, `"$$DOC.field"` is the document that gets the role. */
  $expr?: string extends RootField<T> ? any : Term<T, Payload>;
  /** Two constants, placeholders or `"$field"`s are equal. A placeholder against a literal `null` tests for null. */
  $$eq?: Comparison<Payload>;
  /** Two constants, placeholders or `"$field"`s differ. */
  $$ne?: Comparison<Payload>;
  /** The left value, or one of its elements, is in the array on the right. */
  $$in?: Comparison<Payload>;
  /** Neither the left value nor any of its elements is in the array on the right. */
  $$nin?: Comparison<Payload>;
};

/** A role's condition on a document: a MongoDB filter in which `"%%user.id"` stands for a payload value. */
export type AccessFilter<T = Document, Payload = AccessPayload> = Clauses<T, Payload> &
  (string extends RootField<T>
    ? { [path: string]: Condition<unknown, Payload> | undefined }
    : { [K in RootField<T>]?: Condition<K extends keyof T ? T[K] : unknown, Payload> } & {
        [path: `${string}.${string}`]: Condition<unknown, Payload> | undefined;
      });

/** Mongalayer's name for a role's filter. */
export type AccessDefinitionFilter<T = Document, Payload = AccessPayload> = AccessFilter<T, Payload>;

interface RelationFields<T> {
  /** The collection to look in. It need not be in the policy, unless `targetRoles` is given. */
  target: string;
  /** The field of the target that holds the key. It may be a dotted path, or an array. */
  targetField: string;
  /** The array of the target whose elements each have `targetField`. */
  targetFieldArrayPath?: string | undefined;
  /** The field of this document that holds the key. It may be a dotted path, or an array. */
  localField: RootOrDotted<T>;
  /** The field of the target that holds its parent's `targetField`. The relation then also holds through any ancestor. */
  parentField?: string | undefined;
}

interface RelationLists<T> {
  /** The collection to look in. It need not be in the policy, unless `targetRoles` is given. */
  target: string;
  /** The fields of the target that make up the key, in the order of `localField`. */
  targetField: readonly string[];
  /** The fields of this document that make up the key. All must match on one target. With none, any target will do. */
  localField: readonly FieldPath<T>[];
  /** Only for a key of one field. */
  targetFieldArrayPath?: undefined;
}

type TargetConditions<Payload> =
  | {
      /** What the target must pass. */
      targetFilter: AccessFilter<Document, Payload>;
      /** The target's own role must be one of these. */
      targetRoles?: readonly string[] | undefined;
      /** The relation holds when no target qualifies. It cannot stand beside `targetRoles`. */
      absent?: boolean | undefined;
    }
  | {
      /** What the target must pass, besides having one of `targetRoles`. */
      targetFilter?: AccessFilter<Document, Payload> | undefined;
      /** The target's own role must be one of these. */
      targetRoles: readonly string[];
      /** Not beside `targetRoles`. */
      absent?: false | undefined;
    };

/** A relation: it holds when some document of `target` qualifies, and shares a key with this one. */
export type AccessAlternativeCollection<T = Document, Payload = AccessPayload> = RelationFields<T> &
  TargetConditions<Payload>;

/** A relation whose key is one field, several, or none. */
export type AccessRelation<T = Document, Payload = AccessPayload> =
  AccessAlternativeCollection<T, Payload> | (RelationLists<T> & TargetConditions<Payload>);

/** Relations that must all hold. The optional keys are never set: they let code that reads one relation compile. */
type AccessRelations<T, Payload> = readonly AccessRelation<T, Payload>[] & {
  [K in keyof AccessAlternativeCollection]?: K extends "target" | "targetField" | "localField" ? any : undefined;
};

/** What a validator is told about the write. */
export interface AccessValidatorContext<Payload = AccessPayload, Action = "create" | "update"> {
  /** The database's name. */
  database: string;
  /** The collection's name. */
  collection: string;
  /** An upsert that inserts is a `"create"`; a replacement is an `"update"`. */
  action: Action;
  /** The name of the role whose validator this is: always a string. A context that a test builds may leave it out. */
  role?: any;
  /** The payload that was given to `guard`, as it was when the method was called. */
  accessData: Payload;
  /** The unguarded client. */
  client: MongoClient;
  /** The write's session, if it has one. Pass it to any query that the validator makes. */
  session?: ClientSession;
  /** For an update validator with `result: true`: the document as it would be stored. */
  result?: any;
}

/** `true` or nothing accepts. `false`, or throwing an {@link AccessValidatorError}, refuses. */
type Verdict = boolean | void | Promise<boolean | void>;

/** Judges one new document. */
export type CreateAccessValidator<T = Document, Payload = AccessPayload> = (
  context: AccessValidatorContext<Payload>,
  doc: T,
) => Verdict;

/** The `validator` of an {@link UpdateAccessValidator}. Mongalayer calls this type `UpdateAccessValidator`. */
export type UpdateAccessValidatorFunction<T = Document, Payload = AccessPayload> = (
  context: AccessValidatorContext<Payload>,
  doc: WithId<T>,
  update: UpdateFilter<T>,
) => Verdict;

type RootOrDotted<T> = RootField<T> | `${RootField<T>}.${string}`;

type RootOf<Path> = Path extends `${infer Root}.${string}` ? Root : Path;

/** A role's own check of updates. {@link defineUpdateAccessValidator} builds one with exact types. */
export interface UpdateAccessValidator<T = Document, Payload = AccessPayload> {
  /** The stored root fields that `validator` is given, besides `_id` and those that other roles name. Without it, all of them. */
  validatorFields?: readonly RootField<T>[] | undefined;
  /** Gives `validator` the whole document as it would be stored, as `context.result`. */
  result?: boolean | undefined;
  /** Judges `update` for one stored document. It may be called more than once for a write. */
  validator(context: AccessValidatorContext<Payload>, doc: WithId<T>, update: UpdateFilter<T>): Verdict;
}

/** What `verify` is told about the write. */
export interface VerifyContext<Payload = AccessPayload> extends Pick<
  AccessValidatorContext<Payload>,
  "database" | "collection" | "accessData" | "client"
> {
  /** It has the write's open transaction. Pass it to every query and write that `verify` makes. */
  session: ClientSession;
}

/** What a write has done, in the transaction that `verify` runs in. */
export interface VerifiedChanges<T = Document> {
  /** The `_id`s of the new documents. */
  inserted: WithId<T>["_id"][];
  /** The documents that an update or a replacement matched, as they were before it. */
  updated: WithId<T>[];
  /** The documents that were deleted. */
  deleted: WithId<T>[];
}

/** Builds an update validator whose `doc` is typed to hold just `fields` and `_id`. A dotted path gives its whole root field. */
export declare function defineUpdateAccessValidator<T = Document, Payload = AccessPayload>(): <
  const Field extends RootOrDotted<T>,
>(
  fields: readonly Field[],
  validator: (
    context: AccessValidatorContext<Payload>,
    doc: Pick<WithId<T>, (Field | RootOf<Field> | "_id") & keyof WithId<T>>,
    update: UpdateFilter<T>,
  ) => Verdict,
) => UpdateAccessValidator<T, Payload>;

type ElementCondition<T, Payload> =
  string extends RootField<T> ? any : Operators<unknown, Payload> | AccessFilter<Document, Payload>;

/** One role. A document gets the first role whose `filter` and `collection` both hold. */
export interface AccessDefinition<T = Document, Payload = AccessPayload> {
  /** Its name, unique in the collection. */
  role: string;
  /** The condition on the document. Absent or `{}` is true. */
  filter?: AccessFilter<T, Payload> | undefined;
  /** The condition on a related document, or several that must all hold. */
  collection?: AccessRelation<T, Payload> | AccessRelations<T, Payload> | undefined;
  /**
   * What a null in the payload does to the role. `"skip"`, the default, makes that condition fail. `"apply"` makes it
   * hold, so that a null cannot lift a ban.
   */
  onUnknown?: "skip" | "apply" | undefined;
  /** What an updated document must pass, with `collection`, in place of getting a role that could make the update. */
  after?: AccessFilter<T, Payload> | undefined;
  /** What the role may do with every field that `fields` does not name. */
  document?: AccessPermissions | undefined;
  /**
   * What the role may do with single fields. A dotted path reaches through arrays, and the longest one decides. In a path,
   * `*` is any one key of an object, and `{%%user.id}` a key from the payload. Those grant only under `strict`.
   */
  fields?: FieldFlags<T> | undefined;
  /** By the path of an array: what each element must pass that the role adds, removes or changes, as `$elemMatch` takes it. */
  elements?: { [K in FieldPath<T>]?: { write: ElementCondition<T, Payload> } } | undefined;
  /** Under `combine: "union"`: what is taken away where the role holds, whatever other roles give. */
  deny?:
    | {
        /** The flags to take from every field. */
        document?: AccessPermissions;
        /** More flags to take from single fields. */
        fields?: FieldFlags<T>;
        /** Takes away the right to delete. */
        delete?: boolean;
      }
    | undefined;
  /** Whether the role may delete the document. */
  delete?: boolean | undefined;
  /** Lets an update leave the document with a role that could not have made it, or with none. Prefer `after`. */
  allowTransfer?: boolean | undefined;
  /** The role's own checks of writes. They run after the permissions and the schema. */
  validators?:
    | {
        /** Judges one new document. */
        create?(context: AccessValidatorContext<Payload>, doc: T): Verdict;
        /** Judges updates and replacements. */
        update?: UpdateAccessValidator<T, Payload> | undefined;
        /** Judges the delete of one stored document. It may be called more than once for a write. */
        delete?(context: AccessValidatorContext<Payload, "delete">, doc: WithId<T>): Verdict;
      }
    | undefined;
  /** The warnings about this role that you have checked, and mean. */
  lint?: LintOptions | undefined;
}

type Grant = "role" | "document" | "fields" | "deny";

/**
 * Checks a role that is written outside its collection, and gives it back unchanged. Its type keeps the name and the
 * flags, for {@link Visible}.
 */
export declare function defineRole<T = Document, Payload = AccessPayload>(): <
  const Role extends Pick<AccessDefinition<T, Payload>, Grant>,
>(
  // `Role` by itself would let unknown properties through.
  role: Omit<AccessDefinition<T, Payload>, Grant> & { [K in keyof Role & Grant]: Role[K] } & {
    fields?: { [K in Exclude<keyof NonNullable<Role["fields"]>, FieldKey<T>>]: never } | undefined;
  },
) => Omit<AccessDefinition<T, Payload>, Grant> & Role;

/** A collection's roles, in order. `[]` gives every document the `accessDefaults`. */
export type AccessConfig<T = Document, Payload = AccessPayload> = AccessDefinition<T, Payload>[];

/** Any Standard Schema, such as one from Zod, Valibot or ArkType. */
interface StandardSchema<Output = unknown> {
  readonly "~standard": {
    readonly validate: (value: unknown) => unknown;
    readonly types?: { readonly output: Output } | undefined;
  };
}

type Stamps<T, Payload> = {
  [K in Exclude<RootField<T>, "_id">]?: Stamp<K extends keyof T ? T[K] : unknown, Payload>;
};

/** A constant, a placeholder, or `"$$NOW"` for the time of the call. */
type Stamp<V, Payload> = V extends Date
  ? Date | "$$NOW" | Placeholder<Payload>
  : V extends Scalar | readonly unknown[]
    ? Operand<V, Payload>
    : V extends object
      ? Placeholder<Payload> | { [K in keyof V]: Stamp<V[K], Payload> }
      : Operand<V, Payload>;

interface Reference {
  /** A collection of this policy. */
  target: string;
  /** The user's role on the target must be one of these. */
  targetRoles?: readonly string[] | undefined;
}

/** The rules of one collection, whose documents are `T`. */
export interface MongalayerCollection<T = Document, Payload = AccessPayload> {
  /** Checks writes. Documents are stored as given: its defaults and transforms are not applied. */
  schema?: StandardSchema | undefined;
  /** The roles, in order. */
  access: AccessConfig<T, Payload>;
  /** `"first"`, the default, gives a document the first role that holds. `"union"` gives it all that hold. */
  combine?: "first" | "union" | undefined;
  /** Replaces the policy's {@link CompileOptions.mode} for this collection. */
  mode?: "enforce" | "report" | undefined;
  /** The paths that roles read and that may hold an array. Under `strict`, a write can put none at any other such path. */
  arrays?: readonly (FieldPath<T> | AnyString)[] | undefined;
  /**
   * `true` unless given: an `updateMany` under a relation is all or nothing, in a transaction. With `false` it is one
   * statement wherever that can say it all, and can then stop part-way as on the driver.
   */
  atomic?: boolean | undefined;
  /**
   * As given to `shardCollection`. A guard asks the router for it, and takes this one only where it cannot. `pipeline()` has
   * no other. It leads commands to their shards, and a wrong one never gives access.
   */
  shardKey?: { readonly [Path in FieldPath<T> | AnyString]?: 1 | "hashed" } | undefined;
  /** Root fields that rolepipe sets, whatever the caller gave. */
  stamps?:
    | {
        /** For every insert, and every upsert that inserts. */
        create?: Stamps<T, Payload> | undefined;
        /** For every update and replacement. */
        update?: Stamps<T, Payload> | undefined;
      }
    | undefined;
  /** By path: the collection whose `_id`s it holds. A write can add only those of documents that the user can read. */
  references?: { [K in FieldPath<T>]?: string | Reference } | undefined;
  /**
   * Judges a write after it is made and before its commit, and refuses as a validator does. It is called once for each
   * attempt that writes something.
   */
  verify?(context: VerifyContext<Payload>, changes: VerifiedChanges<T>): Verdict;
  /** The warnings about this collection, or any of its roles, that you have checked, and mean. */
  lint?: LintOptions | undefined;
  /** Never set. It lets {@link compile} see the two type arguments. */
  readonly "~types"?: { document: T; payload: Payload };
}

/** The collections of a policy, by name. One whose own type leaves the payload out can be among them. */
export type MongalayerCollections<Payload = any> = Record<
  string,
  Omit<MongalayerCollection<any, Payload>, "~types"> & {
    /** Never set. It lets {@link compile} see the payload's type. */
    readonly "~types"?: { document: any; payload: any; shared?: Payload };
  }
>;

/** The second argument of {@link compile}. */
export interface CompileOptions {
  /**
   * Turns on the safe defaults that an older program may not expect: a warning that can give a user more than was meant is
   * a {@link ConfigError}, keys cannot be forged, and a Mongoose scope ends with its work. Use it in every new app.
   */
  strict?: boolean | undefined;
  /** What a role gets for the properties that it leaves out. */
  accessDefaults?:
    | {
        /** `Read` unless given. */
        document?: AccessPermissions | undefined;
        /** `false` unless given. */
        delete?: boolean | undefined;
      }
    | undefined;
  /**
   * Under `"report"`, a guard's calls do exactly what they do on the driver, and each {@link Decision} tells what
   * `"enforce"`, the default, would have done. {@link Policy.pipeline} always enforces.
   */
  mode?: "enforce" | "report" | undefined;
  /** Under `"report"`, a guard lets through the collections that the policy does not name. The default refuses them. */
  unlisted?: "refuse" | "report" | undefined;
  /** The share of calls that are judged in report mode, and by the `candidate`. It is 1 unless given. */
  sample?: number | undefined;
  /** Another policy. It is judged as in report mode, while this one applies. */
  candidate?: Pick<Policy<any, any>, "lint"> | undefined;
  /** Is given each decision. It is not awaited, and what it throws changes no call. */
  onDecision?: ((decision: Decision) => unknown) | undefined;
  /** Gives the `subject` of a decision, such as the user's id. */
  subject?: ((payload: any) => unknown) | undefined;
  /** A synchronous schema that parses each payload. Placeholders, validators and `subject` get its output. */
  payload?: StandardSchema | undefined;
  /** Mongalayer's option. It has no effect: see {@link Policy.explainPlan} and {@link GuardedCollection.explainAccess}. */
  debugging?: boolean | undefined;
}

/**
 * Checks the roles once, and gives the policy that applies them. Each warning of {@link Policy.lint} that can give a user
 * more than was meant is also emitted as a process warning of type `RolepipeWarning`.
 * @throws {@link ConfigError}
 */
export declare function compile<Collections extends MongalayerCollections, Input = unknown>(
  collections: Collections,
  options: CompileOptions & {
    payload: { readonly "~standard": { readonly types?: { readonly input: Input } | undefined } };
  },
): Policy<Collections, Input>;
/** The same without a `payload` schema. The collections then give the payload's type. */
export declare function compile<Collections extends MongalayerCollections>(
  collections: Collections,
  options?: CompileOptions,
): Policy<Collections>;

/**
 * What became of one call. It goes to {@link CompileOptions.onDecision}, and to the diagnostics channel
 * `rolepipe:decision`. It holds no value of a document, a filter or the payload, so it is safe to log.
 */
export interface Decision {
  /** The collection's name. */
  collection: string;
  /** The method's name. For a command that {@link Policy.monitor} has seen, the command's. */
  operation: string;
  /** Under `"report"`, the outcome is what enforcing would have done. */
  mode: "enforce" | "report";
  /** `"narrowed"` and `"undetermined"` come only in report mode. */
  outcome: "allowed" | "refused" | "narrowed" | "undetermined" | "bypassed" | "unguarded";
  /** The roles that decided a write, or else those that the payload left possible. */
  roles: string[];
  /** What {@link CompileOptions.subject} gives. */
  subject: unknown;
  /** From the start of the call to this decision. */
  durationMs: number;
  /** That of the refusal's error. */
  code?: ErrorCode;
  /** Why it is refused or undetermined, or the reason that a bypass has given. */
  reason?: string;
  /** What a narrowed call gave or touched, and would not have. `*` stands for a name that the config does not spell. */
  hidden?: { documents: number; fields: string[] };
  /** The stamps that a reported write lacked. */
  unstamped?: string[];
  /** What {@link CompileOptions.candidate} would have done, if the call was sampled. */
  candidate?: Pick<Decision, "outcome" | "code" | "reason" | "hidden">;
}

/** The terms of one guard. They are the backend's own, so never take them from a client. */
export interface GuardOptions<Collections = Record<string, unknown>> {
  /** By collection: the paths that your own code sets. Each role that is not a ban may create and update them. */
  trusting?: { readonly [Name in keyof Collections]?: readonly string[] } | undefined;
  /** Refuses every write, in report mode too. */
  readOnly?: boolean | undefined;
  /** For the server's logs. It goes with the commands of each call that has none of its own. */
  comment?: unknown;
}

// ---------------------------------------------------------------------------------------------- Policy

type Declared<C> = "~types" extends keyof C ? NonNullable<C["~types"]> : unknown;

type DocumentOf<C> =
  Declared<C> extends { document: infer T extends Document }
    ? T
    : C extends { schema: StandardSchema<infer T extends Document> }
      ? T
      : Document;

type OwnPayload<C> =
  Declared<C> extends { payload: infer Payload }
    ? "shared" extends keyof Declared<C>
      ? Required<Declared<C>>["shared"]
      : Payload
    : AccessPayload;

type PayloadOf<Collections> = {
  [K in keyof Collections]: (payload: OwnPayload<Collections[K]>) => void;
}[keyof Collections] extends (payload: infer Payload) => void
  ? Payload
  : AccessPayload;

/** One role's flags for a value, and for the paths below it. */
interface Sight<Flags = unknown, Fields = unknown> {
  flags: Flags;
  fields: Fields;
}

type WithRead = 1 | 3 | 5 | 7;

type Given<Holder, Key, Otherwise> = Key extends keyof Holder
  ? Exclude<Holder[Key], undefined> | (undefined extends Holder[Key] ? Otherwise : never)
  : Otherwise;

/** TypeScript folds like elements of an array into one, so only a role with a literal name is sure to stand for itself. */
type SightOf<Role, Default> = Role extends { role: infer Name }
  ? string extends Name
    ? Sight<number>
    : Given<Role, "fields", Record<never, never>> extends infer Fields
      ? Fields extends unknown
        ? string extends keyof Fields
          ? Sight<number>
          : Sight<Given<Role, "document", Default>, Fields>
        : never
      : never
  : never;

/** A `deny` stands as a role that shows all else. */
type SightOfDenial<Role> = Role extends { deny: { fields: infer Fields } }
  ? string extends keyof Fields
    ? Sight<number>
    : Sight<1, { [Path in keyof Fields]: Fields[Path] extends 2 | 4 | 6 ? 1 : 0 }>
  : never;

/** A pattern may be the key, and may not. */
type SightBelow<S, Key> =
  S extends Sight<infer Flags, infer Fields>
    ? Sight<
        Given<Fields, Key, Flags> | Exclude<Fields[WholePattern<keyof Fields> & keyof Fields], undefined>,
        {
          [
            Path in keyof Fields as Path extends `${(Key & string) | Pattern}.${infer Rest}` ? Rest : never
          ]: Fields[Path];
        }
      >
    : never;

type WholePattern<Path> = Path extends `${Pattern}.${string}` ? never : Path extends Pattern ? Path : never;

type FlagsIn<S> = S extends Sight<infer Flags, infer Fields> ? Flags | Exclude<Fields[keyof Fields], undefined> : never;

/** A role that reads nothing of a value never gives it, and so makes none of its parts optional. */
type Seeing<S> = S extends unknown ? ([FlagsIn<S>] extends [0 | 2 | 4 | 6] ? never : S) : never;

type IsShown<S, Key> = [SightBelow<S, Key>] extends [Sight<WithRead>] ? true : false;

type Seen<V, S, Whole = never> = [FlagsIn<S>] extends [WithRead]
  ? V
  : unknown extends V
    ? V
    : V extends Scalar | null | undefined
      ? V
      : V extends readonly (infer Item)[]
        ? Seen<Item, S>[]
        : {
            [K in keyof V as K extends Whole ? K : IsShown<S, K> extends true ? K : never]: K extends Whole
              ? V[K]
              : Seen<V[K], Seeing<SightBelow<S, K>>>;
          } & {
            [K in keyof V as K extends Whole ? never : IsShown<S, K> extends true ? never : K]?: Seen<
              V[K],
              Seeing<SightBelow<S, K>>
            >;
          };

/**
 * A document as a read gives it: each field that one of `Roles` can hide is optional, at any depth. The roles come from
 * {@link defineRole}; any whose type does not tell its flags is taken to hide everything but `_id`. `Default` is
 * `accessDefaults.document`.
 */
export type Visible<
  T,
  Roles extends readonly { role: string }[] = { role: string }[],
  Default extends AccessPermissions = typeof AccessPermissions.Read,
> = Seen<
  WithId<T>,
  Seeing<
    [Roles[number]] extends [never] ? Sight<Default> : SightOf<Roles[number], Default> | SightOfDenial<Roles[number]>
  >,
  "_id"
>;

/** What `find` takes, as one object. */
export interface FindQuery<T = Document> {
  /** Sees only readable fields. `%%` in it is ordinary text. */
  filter?: Filter<T> | undefined;
  /** In any form that the driver accepts. */
  sort?: Sort | undefined;
  /** How many documents to pass over. */
  skip?: number | undefined;
  /** The most documents to give. 0 is no limit. */
  limit?: number | undefined;
  /** A find projection. */
  projection?: Document | undefined;
}

/** Chooses the shape of a plan. Every shape gives the same documents. */
export interface PlanOptions {
  /**
   * `"perDocument"` looks up each document's relations. `"fromTarget"` gathers all of the user's keys first.
   * `"auto"`, the default, picks by the query and by how much the user can see.
   */
  strategy?: "auto" | "perDocument" | "fromTarget" | undefined;
}

/** What a user can do with a stored document. `"update"` is that of some field. */
export type Action = "read" | "update" | "delete";

interface Permitted {
  /** Gives only the documents that the user's roles may also update, or delete. No validator is asked. */
  permitted?: Action | undefined;
}

/** The last argument of {@link Policy.pipeline}. */
export interface PipelineOptions extends PlanOptions, Permitted {
  /** Use only the stages that a transaction allows. */
  inTransaction?: boolean | undefined;
  /**
   * Keep the roles exact under a collation: the collection's default, or the command's. Relations are then looked up
   * for each document. Without it, a pipeline that a collation would change fails under one.
   */
  collated?: boolean | undefined;
  /**
   * The collection's text index, as `listIndexes` gives it. `$text` needs it where a role of the user hides a field.
   * It is taken on trust, so list it again after any change to that index.
   */
  textIndex?: Document | undefined;
}

/** The last argument of {@link Policy.audience}. */
export interface AudienceOptions extends LookupOptions {
  /** The document's shard key, by path. It is needed where two shards have the same `_id`. */
  shardKey?: Document | undefined;
}

/** The last argument of {@link Policy.whoCan}. */
export interface WhoCanOptions extends AudienceOptions {
  /** The default is `"read"`. */
  action?: Action | undefined;
  /** For each placeholder, the path of its value in a stored user, as in `{ "user.id": "_id" }`. */
  payload: Readonly<Record<string, string>>;
}

/** What one payload may do with a document that it can see. */
export type AudienceMember = Omit<AccessExplanation, "roles">;

/** An index that the plans need: `db.collection(collection).createIndex(key)`. */
export interface IndexAdvice {
  /** Where it belongs. It may be a relation's target that the policy does not name. */
  collection: string;
  /** The key for `createIndex`. */
  key: Record<string, 1>;
  /** The role that wants it, and what for. */
  reason: string;
}

/** The kinds of warning. Later releases may add kinds, but none that `strict` refuses. */
export type LintCode =
  | "SHADOWED_ROLE"
  | "ROLE_ESCALATION"
  | "WRITABLE_TARGET_FIELD"
  | "UNKNOWN_FIELD"
  | "UNKNOWN_TARGET"
  | "EMPTY_TARGET_FILTER"
  | "LITERAL_TEXT"
  | "FOREIGN_SYNTAX"
  | "UNKNOWN_LIFTS_ROLE"
  | "TRANSFERABLE_KEY"
  | "ARRAY_AT_KEY"
  | "KEY_NEEDS_STRICT";

interface LintOptions {
  /** These are left out of {@link Policy.lint} and of the process warnings, and `strict` does not refuse them. */
  ignore?: readonly LintCode[] | undefined;
}

/** Something in a valid config that is probably not what was meant. */
export interface LintWarning {
  /** The kind of warning. Later releases may add kinds. */
  code: LintCode | AnyString;
  /** Its place in the config, such as `assets.access[1]`. */
  path: string;
  /** What is wrong. */
  message: string;
}

/** A document. It is typed so that Mongoose's `aggregate` takes it too, which asks for one of the stages that it knows. */
type Stage = any;

/** The `Db` of any copy of the driver. Mongoose types `connection.db` as perhaps undefined, and `guard` throws if it is. */
interface AnyDb {
  readonly databaseName: string;
  collection(name: string): unknown;
}

/** Compiled roles. It holds no user's data, so one serves every request. */
export interface Policy<
  Collections extends MongalayerCollections = MongalayerCollections,
  Payload = PayloadOf<Collections>,
> {
  /**
   * The pipeline that gives what `query` would give if the collection held only what this user may read.
   * It does no I/O. Run it on the named collection, with nothing before it.
   * @throws {@link PayloadError}, {@link QueryError}
   */
  pipeline<Name extends keyof Collections & string>(
    collection: Name,
    payload: Payload,
    query?: FindQuery<DocumentOf<Collections[Name]>> | readonly Document[],
    options?: PipelineOptions,
  ): Stage[];
  /** The same as {@link Policy.pipeline}, as Extended JSON text that loses no type. */
  pipelineJSON<Name extends keyof Collections & string>(
    collection: Name,
    payload: Payload,
    query?: FindQuery<DocumentOf<Collections[Name]>> | readonly Document[],
    options?: PipelineOptions,
  ): string;
  /**
   * The plan behind {@link Policy.pipeline}, as a short indented tree without the payload's values. It is for people to
   * read, and its wording may change.
   */
  explainPlan<Name extends keyof Collections & string>(
    collection: Name,
    payload: Payload,
    query?: FindQuery<DocumentOf<Collections[Name]>> | readonly Document[],
    options?: PipelineOptions,
  ): string;
  /** The database as one user may read and write it. It is cheap: make one for each request. */
  guard(db: AnyDb | undefined, payload: Payload, options?: GuardOptions<Collections>): GuardedDb<Collections>;
  /** The driver's whole `Db`, without any rule. Each call on its collections is a `"bypassed"` decision, with the reason. */
  bypass<Own extends AnyDb>(db: Own | undefined, reason: string): Own;
  /**
   * Gives an `"unguarded"` decision for each read or write of the policy's collections that goes round the guard. The client
   * needs `monitorCommands: true`. Call the result to stop.
   */
  monitor(client: Pick<EventEmitter, "setMaxListeners"> & { db(): AnyDb }): () => void;
  /**
   * A filter for your own collection of users, which matches those who may read, update or delete one document. No validator
   * is asked. The filter can hold hidden data, so never show it to a user.
   * @throws {@link PayloadError} for a placeholder that `options.payload` does not map.
   */
  whoCan(
    db: AnyDb | undefined,
    collection: keyof Collections & string,
    id: unknown,
    options: WhoCanOptions,
  ): Promise<Document>;
  /** What each payload may do with one document, in order, or null where it is not visible. No validator is asked. */
  audience(
    db: AnyDb | undefined,
    collection: keyof Collections & string,
    id: unknown,
    payloads: readonly Payload[],
    options?: AudienceOptions,
  ): Promise<(AudienceMember | null)[]>;
  /** The indexes that the plans need, without duplicates or redundant prefixes. */
  indexes(): IndexAdvice[];
  /** The paths that a vector index of the collection needs as `filter` fields, for `aggregate` with `prefilter`. */
  prefilterFields(collection: keyof Collections & string): string[];
  /** Warnings about the config. */
  lint(): LintWarning[];
}

// ----------------------------------------------------------------------------------------------- Guard

/** A database with one user's rules applied. */
export interface GuardedDb<Collections extends MongalayerCollections = MongalayerCollections> {
  /** The database's name. */
  readonly databaseName: string;
  /**
   * The same guard under the driver's own type, for code that asks for a `Db` or a `Collection<T>`. What the guard lacks
   * still throws.
   */
  asDb(): Db;
  /** @throws {@link QueryError} for a collection that the policy does not name, unless it reports those. */
  collection<Name extends keyof Collections & string>(
    name: Name,
    options?: CollectionOptions,
  ): GuardedCollection<DocumentOf<Collections[Name]>>;
  /** The same, with the type of its documents given as to the driver. */
  collection<T extends Document>(name: keyof Collections & string, options?: CollectionOptions): GuardedCollection<T>;
}

/** The driver's options, without those that could change who sees what. */
type Safe<Options> = Omit<
  Options,
  "session" | "explain" | "min" | "max" | "returnKey" | "showRecordId" | "tailable" | "awaitData" | "out"
> & {
  /** The `ClientSession` to run in. It comes from the same copy of the driver as the `db`. */
  session?: Pick<ClientSession, "inTransaction"> | undefined;
  /** Stops the operation. */
  signal?: AbortSignal | undefined;
};

type CheckOptions = Safe<Pick<AggregateOptions, "session" | "maxTimeMS" | "comment">>;

type LookupOptions = Safe<
  Pick<AggregateOptions, "session" | "maxTimeMS" | "comment" | "readPreference" | "readConcern">
>;

type ReadOptions<Options> = Safe<Options> & PlanOptions & Permitted;

/**
 * A lazy, streaming cursor. Nothing is planned or sent until it is first read, and errors come then. It can be changed
 * until then.
 */
export interface GuardedCursor<T> extends AsyncIterable<T>, AsyncDisposable {
  /** It has been closed, or has given its last document. */
  readonly closed: boolean;
  /** Passes each document through `transform`. */
  map<U>(transform: (doc: T) => U): GuardedCursor<U>;
  /** How many documents the server sends at a time. */
  batchSize(count: number): this;
  /** The time limit of each command. */
  maxTimeMS(milliseconds: number): this;
  /** For your own filter, sort and stages. Roles still compare exactly. */
  collation(collation: CollationOptions): this;
  /** The index to use, where that is safe. It never changes a result. */
  hint(hint: Hint): this;
  /** For the server's logs. */
  comment(comment: unknown): this;
  /** Lets the server sort and group on disk. */
  allowDiskUse(allow?: boolean): this;
  /** Replaces the read preference. */
  withReadPreference(readPreference: ReadPreferenceLike): this;
  /** Replaces the read concern. */
  withReadConcern(readConcern: ReadConcernLike): this;
  /** All the remaining documents. */
  toArray(): Promise<T[]>;
  /** The next document, or null at the end. */
  next(): Promise<T | null>;
  /** The same as `next`, since no guarded cursor is tailable. */
  tryNext(): Promise<T | null>;
  /** Whether there is another document. */
  hasNext(): Promise<boolean>;
  /** Calls `visit` with each document, until it returns false. */
  forEach(visit: (doc: T) => boolean | void): Promise<void>;
  /** The documents as a stream of objects. Destroying it closes the cursor. */
  stream(options?: { transform?(doc: T): unknown }): Readable & AsyncIterable<T>;
  /** How many documents have come from the server and not been read. */
  bufferedCount(): number;
  /** Takes some or all of those documents, without `map`. */
  readBufferedDocuments(count?: number): Document[];
  /** Makes it unread again. The next read is a new one, for the same payload. */
  rewind(): void;
  /** An unread cursor for the same read, without `map`. */
  clone(): GuardedCursor<T>;
  /** Frees the cursor on the server. Reading to the end, leaving a `for await`, or `await using` does so too. */
  close(): Promise<void>;
  /** Listens for its end. */
  on(event: "close", listener: () => void): this;
  /** The same, for one time. */
  once(event: "close", listener: () => void): this;
}

/** The cursor of {@link GuardedCollection.find}. */
export interface GuardedFindCursor<T> extends GuardedCursor<T> {
  /** Replaces the filter. */
  filter(filter: Document): this;
  /** Replaces the sort. */
  sort(sort: Sort | string, direction?: SortDirection): this;
  /** Passes over this many documents. */
  skip(count: number): this;
  /** Gives at most this many documents. 0 is no limit. */
  limit(count: number): this;
  /** Replaces the projection. */
  project<U extends Document = Document>(projection: Document): GuardedFindCursor<U>;
  /** Passes each document through `transform`. */
  map<U>(transform: (doc: T) => U): GuardedFindCursor<U>;
  /** An unread cursor for the same read, without `map`. */
  clone(): GuardedFindCursor<T>;
  /** How many documents it gives in all. */
  count(options?: ReadOptions<CountDocumentsOptions>): Promise<number>;
}

/** The cursor of {@link GuardedCollection.aggregate}. The stages that its methods add are checked like the others. */
export interface GuardedAggregationCursor<T> extends GuardedCursor<T> {
  /** Adds a stage. */
  addStage<U = T>(stage: Document): GuardedAggregationCursor<U>;
  /** Adds a `$match`. */
  match(filter: Document): this;
  /** Adds a `$sort`. */
  sort(sort: Sort): this;
  /** Adds a `$skip`. */
  skip(count: number): this;
  /** Adds a `$limit`. */
  limit(count: number): this;
  /** Adds a `$project`. */
  project<U extends Document = Document>(projection: Document): GuardedAggregationCursor<U>;
  /** Adds a `$group`. */
  group<U = Document>(group: Document): GuardedAggregationCursor<U>;
  /** Adds a `$lookup`. */
  lookup(lookup: Document): this;
  /** Adds an `$unwind`. */
  unwind(unwind: Document | string): this;
  /** Adds a `$redact`. */
  redact(expression: Document): this;
  /** Adds a `$geoNear`. */
  geoNear(search: Document): this;
  /** Passes each document through `transform`. */
  map<U>(transform: (doc: T) => U): GuardedAggregationCursor<U>;
  /** An unread cursor for the same read, without `map`. */
  clone(): GuardedAggregationCursor<T>;
}

/**
 * The changes to one user's view. It opens when it is first read or listened to, and errors come then. Use it as an
 * iterator or by its `change` event, not both.
 */
export interface GuardedChangeStream<Change = ChangeStreamDocument>
  extends EventEmitter, AsyncIterable<Change>, AsyncDisposable {
  /** Where to go on from, as `resumeAfter`. It is null until the stream is open. */
  readonly resumeToken: unknown;
  /** It has been closed, has failed, or has ended with its collection. */
  readonly closed: boolean;
  /** Opens it, and waits until the server is watching. A read made after that misses nothing between the two. */
  opened(): Promise<void>;
  /** Waits for the next event. */
  next(): Promise<Change>;
  /** The next event, or null if the server has none within `maxAwaitTimeMS`. */
  tryNext(): Promise<Change | null>;
  /** Waits until there is an event. False once the stream is closed. */
  hasNext(): Promise<boolean>;
  /** The events as a stream of objects. Destroying it closes this one. */
  stream(options?: { transform?(change: Change): unknown }): Readable & AsyncIterable<Change>;
  /** Frees the cursor on the server, and ends a `for await` that is waiting. */
  close(): Promise<void>;
  /** Listens for events. That starts the stream. */
  on(event: "change", listener: (change: Change) => void): this;
  /** Listens for its failure. */
  on(event: "error", listener: (error: Error) => void): this;
  /** Listens for `close` or `resumeTokenChanged`. */
  on(event: string | symbol, listener: (...given: any[]) => void): this;
  /** Listens for the next event. That starts the stream. */
  once(event: "change", listener: (change: Change) => void): this;
  /** Listens for its failure. */
  once(event: "error", listener: (error: Error) => void): this;
  /** Listens for `close`, or for the next `resumeTokenChanged`. */
  once(event: string | symbol, listener: (...given: any[]) => void): this;
}

/** Why a user has the access to one document that they have. */
export interface AccessExplanation {
  /** The role that won, or null. It is null under `access: []` too. Of united roles, it is the first that holds. */
  role: string | null;
  /** Every role in order: whether it holds, and which condition or hop failed. */
  roles: { role: string; matched: boolean; reason: string }[];
  /** The document's root fields that the user may read. */
  read: string[];
  /** The root fields that the user may update, of those in the document, the schema and `fields`. */
  update: string[];
  /** Whether the role may delete it. No validator is asked. */
  delete: boolean;
}

/** The same for a document that is not stored yet. */
export interface InsertExplanation extends AccessExplanation {
  /** Whether the user may insert it. */
  create: boolean;
  /** What the roles, the schema or a validator have against that. */
  issues: UnauthorizedDocument["issues"];
}

/** Why a filter gives a user the documents that it gives. */
export interface QueryExplanation {
  /** How many documents the bare driver would get. */
  matching: number;
  /** How many the user gets. */
  visible: number;
  /** The paths of the filter that a role of the user hides. */
  hiddenPaths: string[];
  /** Every role in order, with how many of the matching documents have it. */
  roles: { role: string; documents: number }[];
  /** Likely causes of a short result, in words. The wording may change. */
  notes: string[];
}

/** What a user may do with one visible document. It is safe to send to that user. */
export interface DocumentPermissions {
  /** Its role, which is null under `access: []`. Of united roles, it is the first that holds. */
  role: string | null;
  /** The fields that the user may update. A field of which they may update only parts is listed as those dotted paths. */
  update: string[];
  /** Whether the user may delete it. */
  delete: boolean;
}

type FindAndModify<Arguments extends unknown[], Options, T> = {
  (...args: [...Arguments, options: Safe<Options> & { includeResultMetadata: true }]): Promise<ModifyResult<T>>;
  (...args: [...Arguments, options?: Safe<Options>]): Promise<WithId<T> | null>;
};

/**
 * The driver's `Collection` methods, with one user's rules applied. Documents are typed as `T`, though
 * the fields that the user may not read are absent. {@link Visible} is the type that says so.
 */
export interface GuardedCollection<T extends Document = Document> {
  /** The collection's name. */
  readonly collectionName: string;
  /** The database's name. */
  readonly dbName: string;
  /** Both names, with a dot between. */
  readonly namespace: string;
  /** From the options of `collection()`, the database or the client. */
  readonly readConcern: ReadConcern | undefined;
  /** Likewise. */
  readonly readPreference: ReadPreference | undefined;
  /** Likewise. */
  readonly writeConcern: WriteConcern | undefined;
  /** Likewise. */
  readonly bsonOptions: BSONSerializeOptions;

  /** The visible documents that pass `filter`. */
  find<U extends Document = WithId<T>>(filter?: Filter<T>, options?: ReadOptions<FindOptions>): GuardedFindCursor<U>;
  /** The first visible document that passes `filter`, or null. */
  findOne<U = WithId<T>>(filter?: Filter<T>, options?: ReadOptions<FindOptions>): Promise<U | null>;
  /**
   * The changes to the view. A document that enters it is an `insert`, and one that leaves it a `delete`. `pipeline` sees
   * only masked events. The collection needs `changeStreamPreAndPostImages`.
   */
  watch<U extends Document = T, Change extends Document = ChangeStreamDocument<U>>(
    pipeline?: readonly Document[],
    options?: Omit<Safe<ChangeStreamOptions>, "showExpandedEvents" | "signal">,
  ): GuardedChangeStream<Change>;
  /** How many visible documents pass `filter`. */
  countDocuments(filter?: Filter<T>, options?: ReadOptions<CountDocumentsOptions>): Promise<number>;
  /** The driver's old name for `countDocuments`. */
  count(filter?: Filter<T>, options?: ReadOptions<CountDocumentsOptions>): Promise<number>;
  /** How many documents are visible. They are counted, unless the user sees them all. */
  estimatedDocumentCount(options?: Safe<EstimatedDocumentCountOptions>): Promise<number>;
  /** The distinct readable values of a field. */
  distinct<Key extends keyof WithId<T>>(
    key: Key,
    filter?: Filter<T>,
    options?: ReadOptions<AggregateOptions>,
  ): Promise<Flatten<WithId<T>[Key]>[]>;
  /** The distinct readable values at a dotted path. */
  distinct(key: string, filter?: Filter<T>, options?: ReadOptions<AggregateOptions>): Promise<any[]>;
  /** Runs stages on the user's view. Each collection that they reach is seen through its own view. */
  aggregate<U extends Document = Document>(
    pipeline?: readonly Document[],
    options?: ReadOptions<AggregateOptions> & {
      /**
       * Adds the user's condition to the `filter` of each `$vectorSearch`, so that hidden documents do not use up its
       * `limit`. The index then needs the fields that {@link Policy.prefilterFields} lists.
       */
      prefilter?: boolean | undefined;
    },
  ): GuardedAggregationCursor<U>;

  /** Inserts a document whose role may create it and each of its fields. */
  insertOne(doc: OptionalUnlessRequiredId<T>, options?: Safe<InsertOneOptions>): Promise<InsertOneResult<T>>;
  /** Inserts documents. If one is refused, none is written. */
  insertMany(
    docs: readonly OptionalUnlessRequiredId<T>[],
    options?: Safe<BulkWriteOptions>,
  ): Promise<InsertManyResult<T>>;
  /** Runs several writes, each as its own method would. On a replica set, if one is refused, nothing is written. */
  bulkWrite(
    operations: readonly AnyBulkWriteOperation<T>[],
    options?: Safe<BulkWriteOptions>,
  ): Promise<BulkWriteResult>;
  /** Updates the first visible document that passes `filter`. A pipeline runs on the user's view of it. */
  updateOne(
    filter: Filter<T>,
    update: UpdateFilter<T> | Document[],
    options?: Safe<UpdateOptions> & Pick<FindQuery, "sort">,
  ): Promise<UpdateResult<T>>;
  /** Updates every visible document that passes `filter`. If one is refused, none is written. */
  updateMany(
    filter: Filter<T>,
    update: UpdateFilter<T> | Document[],
    options?: Safe<UpdateOptions>,
  ): Promise<UpdateResult<T>>;
  /** Replaces a document. It is judged by the fields that it changes, and keeps the hidden ones. */
  replaceOne(filter: Filter<T>, replacement: WithoutId<T>, options?: Safe<ReplaceOptions>): Promise<UpdateResult<T>>;
  /** Deletes the first visible document that passes `filter` and whose role has `delete`. */
  deleteOne(filter?: Filter<T>, options?: Safe<DeleteOptions>): Promise<DeleteResult>;
  /** Deletes the visible documents that pass `filter` and whose role has `delete`, and counts only those. */
  deleteMany(filter?: Filter<T>, options?: Safe<DeleteOptions>): Promise<DeleteResult>;
  /** As `updateOne`, and gives the document as the user may see it. */
  findOneAndUpdate: FindAndModify<
    [filter: Filter<T>, update: UpdateFilter<T> | Document[]],
    FindOneAndUpdateOptions,
    T
  >;
  /** As `replaceOne`, and gives the document as the user may see it. */
  findOneAndReplace: FindAndModify<[filter: Filter<T>, replacement: WithoutId<T>], FindOneAndReplaceOptions, T>;
  /** As `deleteOne`, and gives the document as the user could see it. */
  findOneAndDelete: FindAndModify<[filter: Filter<T>], FindOneAndDeleteOptions, T>;

  /**
   * A plain filter for the documents that the action may reach, for Mongoose or the driver's `find`.
   * It restricts rows only: it hides no field and checks no write.
   */
  accessFilter(action?: "read" | "update" | "delete", options?: LookupOptions): Promise<Document>;
  /** Why the user has this access to one document. It tells of hidden documents: never show it to users. */
  explainAccess(id: unknown, options?: LookupOptions): Promise<AccessExplanation>;
  /** Why the user may or may not insert a document. It writes nothing. Like `explainAccess`, never show it to users. */
  explainInsert(doc: OptionalUnlessRequiredId<T>, options?: CheckOptions): Promise<InsertExplanation>;
  /** Why the user gets fewer documents than the bare driver would. Like `explainAccess`, never show it to users. */
  explainQuery(filter?: Filter<T>, options?: LookupOptions): Promise<QueryExplanation>;
  /** For each `_id`, in order: what the user may do with that document, or null if they cannot see it. */
  permissions(ids: readonly unknown[], options?: LookupOptions): Promise<(DocumentPermissions | null)[]>;
  /** Whether the roles, the schema and the validator would let `insertOne` have this document. It writes nothing. */
  canInsert(doc: OptionalUnlessRequiredId<T>, options?: CheckOptions): Promise<boolean>;
}

// ---------------------------------------------------------------------------------------------- Errors

/** The stable codes of rolepipe's errors. Later releases may add codes. */
export type ErrorCode =
  | "INVALID_CONFIG"
  | "RELATION_CYCLE"
  | "MISSING_PAYLOAD_VALUE"
  | "INVALID_PAYLOAD_VALUE"
  | "NO_USER"
  | "INVALID_QUERY"
  | "UNKNOWN_COLLECTION"
  | "UNSAFE_QUERY"
  | "UNSUPPORTED_OPTION"
  | "UNSUPPORTED_METHOD"
  | "UNKNOWN_OUTCOME"
  | "TOO_LARGE"
  | "NO_CHANGE_IMAGES"
  | "CHANGE_IMAGE_LOST"
  | "UNAUTHORIZED"
  | "SCHEMA_REJECTED"
  | "VALIDATOR_REFUSED"
  | "WRITE_CONFLICT"
  | "ADDON_NOT_FOUND"
  | "INTERNAL";

/** What an error has when its write had begun, whether the error is rolepipe's, the driver's or a validator's. */
export interface WriteProgress {
  /** The `_id`s of the documents that were written. */
  writtenIds: unknown[];
  /** Those whose statement's reply was lost. They may have been written. */
  uncertainIds: unknown[];
  /** Those that changed after the check, and were not written. */
  conflictIds: unknown[];
}

/** Every error of rolepipe's own. The driver's errors pass through, without any hidden value. */
export declare class RolepipeError extends Error {
  /** Made by rolepipe. */
  constructor(code: ErrorCode, message: string, path?: string);
  /** What went wrong. Unlike the message, it is stable. */
  readonly code: ErrorCode;
  /** The HTTP status that suits it. */
  readonly status: number;
  /** Where in the config, payload or query, if there is such a place. */
  readonly path?: string;
}

/** A bad config, at {@link compile}. `path` is like `assets.access[1].collection.localField`. */
export declare class ConfigError extends RolepipeError {}

/** A missing or unusable `%%` value. `path` is its place in the payload, like `user.id`. */
export declare class PayloadError extends RolepipeError {}

/** A query, stage, option or collection that is malformed or cannot be made safe. */
export declare class QueryError extends RolepipeError {}

/** One refused document of a write. */
export interface UnauthorizedDocument {
  /** Its place among the inserted or matched documents. In a `bulkWrite`, that of its operation. */
  index: number;
  /** Its `_id`, unless it is new and the caller gave none. */
  id?: unknown;
  /** Why it was refused. `field` is set where `type` is `"field"`. */
  issues: { type: "document" | "field"; field?: string; issue: string }[];
}

/** A refused write. Nothing was written. */
export declare class AuthorizationError extends RolepipeError {
  /** Made by rolepipe. */
  constructor(unauthorizedDocuments: UnauthorizedDocument[]);
  /** The refused documents. `updateMany` stops looking after the first thousand. */
  readonly unauthorizedDocuments: UnauthorizedDocument[];
  /** The collection's name. */
  readonly collection?: string;
  /** The method's name. */
  readonly operation?: string;
  /** The role that refused the first document, or null if it has none. It can tell of a ban, so it is not enumerable. */
  readonly role?: string | null;
}

/** One thing that the schema rejects. */
export interface SchemaIssue {
  /** The document's place among the inserted or matched documents. In a `bulkWrite`, that of its operation. */
  index: number;
  /** The keys that lead to the value. Empty for the whole document. */
  path: (string | number)[];
  /** The schema's message, unless that could quote a field that the user may not read. */
  message: string;
}

/** A write that the schema rejects. Nothing was written. */
export declare class SchemaError extends RolepipeError {
  /** Made by rolepipe. */
  constructor(issues: SchemaIssue[]);
  /** What it rejects. */
  readonly issues: SchemaIssue[];
}

/** Throw it from a validator to refuse the write. Its message goes into the {@link AuthorizationError}. */
export declare class AccessValidatorError extends RolepipeError {
  /** @param message Shown to the caller, so keep hidden data out of it. */
  constructor(message?: string);
}
