// Generated from src/protocol/, which explains these types. `UPDATE_PROTOCOL=1 cargo test` rewrites it.

import type { Document } from "mongodb";

export const DOCUMENT_FIELD = "d";
export const LISTS_FIELD = "lists";
export const GAVE_UP_FIELD = "rolepipeGaveUp";
export const COLLATION_REFUSAL = "rolepipe: a collation is in force";
export const ServerCode = { HostUnreachable: 6, HostNotFound: 7, NetworkTimeout: 89, ShutdownInProgress: 91, PrimarySteppedDown: 189, ExceededTimeLimit: 262, SocketException: 9001, NotWritablePrimary: 10107, InterruptedAtShutdown: 11600, InterruptedDueToReplStateChange: 11602, NotPrimaryNoSecondaryOk: 13435, NotPrimaryOrSecondary: 13436, AuthenticationFailed: 18, LockTimeout: 24, NamespaceNotFound: 26, CursorNotFound: 43, MaxTimeMSExpired: 50, WriteConcernFailed: 64, UnknownReplWriteConcern: 79, UnsatisfiableWriteConcern: 100, WriteConflict: 112, ReadConcernMajorityNotAvailableYet: 134, TransactionTooOld: 225, CursorKilled: 237, TransactionAborted: 244, SnapshotUnavailable: 246, StaleChunkHistory: 250, NoSuchTransaction: 251, TransactionExceededLifetimeLimitSeconds: 290, TemporarilyUnavailable: 365, TransactionTooLargeForCache: 388, Interrupted: 11601, OutOfDiskSpace: 14031, Unauthorized: 13, IllegalOperation: 20, IndexNotFound: 27, ShardKeyNotFound: 61, InvalidOptions: 72, CommandNotSupported: 115, CommandNotSupportedOnView: 166, OptionNotSupportedOnView: 167, QueryPlanKilled: 175, QueryFeatureNotAllowed: 224, MaxSubPipelineDepthExceeded: 232, InvalidResumeToken: 260, OperationNotSupportedInTransaction: 263, ChangeStreamFatalError: 280, ChangeStreamHistoryLost: 286, NoQueryExecutionPlans: 291, QueryExceededMemoryLimitNoDiskUseAllowed: 292, APIStrictError: 323, AtlasError: 8000, SearchNotEnabled: 31082, FailedToSatisfyReadPreference: 133, MigrationConflict: 272, StaleConfig: 13388, Location31025: 31025, BadValue: 2, FailedToParse: 9, TypeMismatch: 14, PathNotViable: 28, ConflictingUpdateOperators: 40, DollarPrefixedFieldName: 52, InvalidIdField: 53, NotSingleValueField: 54, InvalidDBRef: 55, EmptyFieldName: 56, DottedFieldName: 57, ImmutableField: 66, Overflow: 15, ExceededMemoryLimit: 146, InvalidPipelineOperator: 168, ConversionFailure: 241, UnknownError: 8, DocumentValidationFailure: 121, TransactionTooLarge: 257, BSONObjectTooLarge: 10334, DuplicateKey: 11000, } as const;
export const OUTAGE_CODES = [6, 7, 89, 91, 189, 262, 9001, 10107, 11600, 11602, 13435, 13436];

export interface Operations {
  summary: { request: NoRequest; reply: PolicySummary };
  indexes: { request: NoRequest; reply: Array<IndexAdvice> };
  lint: { request: NoRequest; reply: Array<Warning> };
  findCollection: { request: CollectionRequest; reply: string };
  shardKey: { request: ShardKeyRequest; reply: Array<string> };
  askCollation: { request: NoRequest; reply: Documents };
  spellOut: { request: NoRequest; reply: Doc };
  decideComparisons: { request: User; reply: string };
  spellKeys: { request: User; reply: Array<string | null> };
  liveRoles: { request: User; reply: Array<number> };
  hideablePaths: { request: HideablePathsRequest; reply: HideablePaths };
  pathRules: { request: PathRulesRequest; reply: PathRules };
  variables: { request: VariablesRequest; reply: Doc };
  pipeline: { request: ReadRequest; reply: Documents };
  explainPlan: { request: ReadRequest; reply: string };
  nextCommand: { request: GuardedRead; reply: NextCommand };
  accessFilter: { request: AccessFilterRequest; reply: AccessFilter };
  prefilters: { request: GuardedRead; reply: Doc };
  prefilterFields: { request: CollectionRequest; reply: Array<string> };
  explainAccess: { request: ExplainAccessRequest; reply: Explanation };
  explainInsert: { request: User; reply: Explanation };
  explainQuery: { request: QueryRequest; reply: QueryExplanation };
  hiddenPaths: { request: QueryRequest; reply: Array<string> };
  reachedCollections: { request: NoRequest; reply: Array<string> };
  permissions: { request: PermissionsRequest; reply: Array<Permitted | null> };
  whoCan: { request: WhoCanRequest; reply: Doc };
  audience: { request: AudienceRequest; reply: Audience };
  rolePipelines: { request: User; reply: Array<Documents | null> };
  nestedPaths: { request: NestedPathsRequest; reply: Doc };
  roleGrants: { request: GrantsRequest; reply: Array<[number, Grants]> };
  permittedPaths: { request: GrantsRequest; reply: PermittedPaths };
  keyPairs: { request: NoRequest; reply: Array<KeyPair> };
  redactError: { request: ServerError; reply: RedactedError };
  applyMasks: { request: MasksRequest; reply: Bytes };
  stamp: { request: StampRequest; reply: Stamped };
  checkInsert: { request: User; reply: CheckedInserts };
  maskOfNew: { request: User; reply: Mask | null };
  planWrite: { request: WriteRequest; reply: PlannedWrite };
  planWithData: { request: PlanWithDataRequest; reply: PlannedWrite };
  planSelect: { request: WriteRequest; reply: Select };
  findDuplicates: { request: DuplicatesRequest; reply: Duplicates };
  checkWrite: { request: CheckRequest; reply: CheckedWrite };
  checkAlike: { request: CheckRequest; reply: Array<CheckedWrite | null> };
  upserted: { request: CheckRequest; reply: Doc };
  planWatch: { request: WatchRequest; reply: WatchPlan };
  judgeChanges: { request: ChangesRequest; reply: JudgedChanges };
}

export type AccessFilter = { filter: Doc, 
/**
 * A collation could change what it matches.
 */
comparesText: boolean, };

export type AccessFilterRequest = { user: User, action: WireText, isCollated: boolean, };

export type Audience = { 
/**
 * Nothing where the document is not visible.
 */
grants: Array<Grants | null>, 
/**
 * For each payload, its place in `grants`.
 */
places: Array<number>, };

export type AudienceRequest = { document: NamedDocument, 
/**
 * Each as in a [`User`].
 */
payloads: Array<WireText>, 
/**
 * The place of the first in the caller's list.
 */
first: number, };

export type ById = { id: Id, isWholeFilter: boolean, 
/**
 * What the caller's filter says of the shard key.
 */
onShardKey?: Doc, };

export type Bytes = { buffer: Uint8Array };

export type Cardinality = { "kind": "one", returns: Returns, } | { "kind": "many", 
/**
 * The [`DocumentKey`]s of the documents to check again, out of all that the filter matches.
 */
only: WireText | null, 
/**
 * Documents are written while the cursor that gives them is still open.
 */
isStreamed: boolean, };

export type ChangesRequest = { user: User, 
/**
 * An event is to have `fullDocumentBeforeChange`.
 */
wantsBefore: boolean, 
/**
 * An update is to have `fullDocument`.
 */
wantsAfter: boolean, };

export type CheckRequest = { write: WriteRequest, phase: Phase, };

export type CheckedInserts = { verdicts: Array<InsertVerdict>, keyValues: KeyValues, };

export type CheckedWrite = { 
/**
 * Null for a row that the write does not choose.
 */
verdicts: Array<Verdict | null>, statements: Array<PlannedStatement>, 
/**
 * Some verdicts await a trial. This is the error for where there can be none.
 */
withoutTrial: Failure | null, 
/**
 * For a policy that is not strict: the key paths at which an array takes the place of a single value.
 */
newArrays?: Array<string>, };

export type Cluster = { 
/**
 * By collection: the paths that name a document there, which are `_id` and its shard key, or none if it is not
 * sharded. They may be out of date, and a collection may be absent.
 */
documentKeys: { [key in string]: Array<string> }, inTransaction: boolean, 
/**
 * That of the router: 17 for 6.0, 21 for 7.0 and 25 for 8.0.
 */
wireVersion: number, };

export type CollectionRequest = { name: WireText, };

export type CollectionSummary = { name: string, 
/**
 * Places in the policy's list.
 */
placeholders: Array<number>, 
/**
 * Some `$$` comparison reads them.
 */
compares: boolean, 
/**
 * Some path takes a key from them.
 */
hasKeys: boolean, 
/**
 * The root fields that the check of a new document reads. Here and below, one that starts with NUL stands for any.
 */
roots: Array<string>, 
/**
 * The root fields in which some role names a part.
 */
nestedRoots: Array<string>, 
/**
 * `_id`, and each name in a path that some role names. The roles treat all other names alike.
 */
fieldNames: Array<string>, 
/**
 * The paths that the roles, the stamps and the schema spell. A decision may name these.
 */
spelledPaths: Array<string>, 
/**
 * By role. The one that stands for `access: []` has none.
 */
roleNames: Array<string | null>, isReported: boolean, stampedOnCreate: Array<string>, stampedOnUpdate: Array<string>, 
/**
 * Writing one of its documents can change what may be done with another.
 */
readsItself: boolean, 
/**
 * The collections that its roles and its references look up, at any hop.
 */
targets: Array<string>, 
/**
 * The roles rely on its `_id`s to be unique, which a cluster does not see to.
 */
isNamedById: boolean, 
/**
 * The config does not ignore `ARRAY_AT_KEY`.
 */
warnsOfArrays: boolean, 
/**
 * By role: the root fields that its update validator is given, where that is not all of them.
 */
validatorFields: Array<Array<string> | null>, };

export type DirectStatement = { filter: Doc, hint: IndexHint | null, 
/**
 * The filter fails at its first document if the collection has a collation.
 */
testsCollation: boolean, 
/**
 * A collation could make it match nothing where it should, and it would then not fail.
 */
mayLoseMatches: boolean, 
/**
 * It stands in for a check, so its errors tell as much as they would after one.
 */
listsKeys: boolean, };

export type Doc = Document;

export type DocumentKey = unknown;

export type Documents = Document[];

export type Duplicates = { "status": "needsKey" } | { "status": "found", rows: Array<number>, };

export type DuplicatesRequest = { user: User, 
/**
 * The server has given the collection's shard key during this very call, or cannot be asked.
 */
hasFreshKey: boolean, 
/**
 * This look is from outside the call's transaction, which may have deleted what the user may delete.
 */
sparesDeletable: boolean, };

export type ExplainAccessRequest = { user: User, id: WireText, };

export type Explanation = { role: string | null, roles: Array<RoleExplanation>, read: Array<string>, update: Array<string>, delete: boolean, };

export type Failure = [string, string, string];

export type Gives = "documents" | "count" | "distinct" | "estimate";

export type Grants = { role: string | null, read: Array<string>, update: Array<string>, delete: boolean, };

export type GrantsRequest = { collection: string, 
/**
 * As in a [`User`].
 */
keys: Array<string | null>, 
/**
 * The indexes of those roles, in order.
 */
matched: Array<number>, 
/**
 * The root fields that any of the documents has.
 */
names: Array<string>, 
/**
 * What `nestedPaths` has found in them.
 */
nested: Array<string>, 
/**
 * As for that.
 */
paths: Array<string>, };

export type GuardedRead = { read: ReadRequest, gives: Gives, 
/**
 * The guard refuses every write.
 */
isReadOnly: boolean, 
/**
 * That of a `distinct`.
 */
field: WireText, 
/**
 * As [`super::WriteRequest::indexes`].
 */
indexes: WireText, hasFreshIndexes: boolean, hint: WireText, 
/**
 * The read may send more than one command.
 */
mayPreflight: boolean, 
/**
 * By the number of a relation: the list that a preflight has given, false where the keys are many, or else null.
 * What is remembered of an earlier call may make one false.
 */
keys: WireText, 
/**
 * Present once a batch probe has been tried, or is remembered to be of no use: its lists, if it had an answer.
 */
batch: WireText | null, 
/**
 * The read may be sent as a pipeline that is replaced if it fails.
 */
mayBeTentative: boolean, 
/**
 * An earlier call has found nothing.
 */
expectsNoKeys: boolean, 
/**
 * Present if the caller has asked for them: the reply to `prefilters`, once there is one.
 */
prefilters: WireText | null, };

export type HideablePaths = { 
/**
 * Each role reads every field, and updates all or none.
 */
isUnrestricted: boolean, 
/**
 * Some role of the collection names a part of a field.
 */
hasNestedRules: boolean, paths: Array<string>, 
/**
 * The same paths. Those of one group are hidden together, so any one tells as much as all.
 */
groups: Array<Array<string>>, };

export type HideablePathsRequest = { collection: string, 
/**
 * The reply to `liveRoles`, if there is a user.
 */
roles: Array<number> | null, 
/**
 * As in a [`User`]. Without one, each counts as null.
 */
keys: Array<string | null>, schemaPaths: Array<string>, };

export type Id = unknown;

export type IndexAdvice = { collection: string, key: Doc, reason: string, };

export type IndexHint = string | Document;

export type InsertVerdict = { 
/**
 * The one that allows or refuses it, if the document has any.
 */
role: string | null, 
/**
 * If it has issues all the same, only its keys are at fault.
 */
mayCreate: boolean, issues: Array<Issue>, 
/**
 * Lists of roles. In each, the validator of one must agree.
 */
validators: Array<Array<number>>, };

export type Isolation = "preconditions" | "fewestPreconditions" | "callersTransaction" | "ownTransaction";

export type Issue = { "type": "document", issue: string, } | { "type": "field", field: string, issue: string, };

export type JudgedChanges = { 
/**
 * How many of the rows, from the first.
 */
judged: number, 
/**
 * The row of each event.
 */
sources: Array<number>, 
/**
 * An array of what the user gets.
 */
events: Bytes, };

export type KeyField = { collection: string, field: string, 
/**
 * It gives `{ _id, n }` for each type of key there: its name, and how many documents have one.
 */
types: Documents, };

export type KeyPair = { 
/**
 * The relation's place in the config.
 */
path: string, fields: [KeyField, KeyField], };

export type KeyValues = { single: Array<string>, array: Array<string>, };

export type Lookup = { collection: string, pipeline: Documents, };

export type Mask = { 
/**
 * Whether a value that has no fields is shown. The fields that `exceptions` does not name follow it, unless that has [`ANY`].
 */
rest: boolean, exceptions: Array<[string, Mask]>, };

export type MasksRequest = { masks: Array<Mask>, };

export type Matching = { "kind": "direct", direct: DirectStatement, } | { "kind": "checked", select: Select, } | { "kind": "directThenChecked", direct: DirectStatement, select: Select, } | { "kind": "nothing" };

export type NamedDocument = { collection: string, id: WireText, 
/**
 * More values that it has, by their paths.
 */
shardKey: WireText, };

export type NestedPathsRequest = { 
/**
 * The dotted paths that either policy spells.
 */
paths: Array<string>, };

export type NextCommand = { "send": "listIndexes" } | { "send": "preflight" } & PreflightCommand | { "send": "preflightAndRead", relations: Array<number>, pipeline: Documents, } | { "send": "pipeline", pipeline: Documents, hint: IndexHint | null, textCheck: TextCheck | null, isTentative: boolean, } | { "send": "estimate" } | { "send": "nothing" };

export type NoRequest = Record<symbol, never>;

export type PathRules = { 
/**
 * In a loaded document.
 */
mayHide: boolean, mustHide: boolean, 
/**
 * In a document that the user has written, which can get a role that reads nothing.
 */
mayHideWritten: boolean, 
/**
 * The same, for any part of it.
 */
mayHidePart: boolean, 
/**
 * Some role hides it, and yet may update it.
 */
mayOverwriteHidden: boolean, 
/**
 * Whichever role saves the document has seen the path, and may set it.
 */
maySaveDefault: boolean, 
/**
 * Some role treats the paths below it differently.
 */
hasNestedRules: boolean, };

export type PathRulesRequest = { collection: string, roles: Array<number> | null, 
/**
 * As in a [`User`]. Without one, each counts as null.
 */
keys: Array<string | null>, path: string, 
/**
 * Paths that a loaded document has.
 */
present: Array<string>, };

export type PermissionsRequest = { user: User, ids: WireText, };

export type Permitted = { role: string | null, update: Array<string>, delete: boolean, 
/**
 * Where validators have the last word on `delete`: their lists, as in a verdict, and the document.
 */
forValidators: [Array<Array<number>>, Bytes] | null, };

export type PermittedPaths = { read: Array<string> | null, 
/**
 * `*` stands for any other root field.
 */
update: Array<string> | null, delete: Array<string> | null, };

export type Phase = "selected" | "readById" | "written" | "duplicateKey";

export type PlanWithDataRequest = { write: WriteRequest, 
/**
 * The user's keys may be fetched, and written into a direct statement.
 */
mayListKeys: boolean, };

export type PlannedProjection = { "kind": "plain", mask: Mask, } | { "kind": "computed", start: Documents, stages: Documents, };

export type PlannedStatement = { 
/**
 * Places in the list of verdicts.
 */
rows: Array<number>, conditions: Documents, replacement: Replacement | null, 
/**
 * Its preconditions would not fit in a command. Only a transaction can keep its document as it was checked.
 */
needsTransaction: boolean, 
/**
 * It must be sent as one for many, though it names one document.
 */
isForMany: boolean, };

export type PlannedWrite = { "status": "needsIndexes" } | { "status": "needsData" } | { "status": "needsKeys" } & PreflightCommand | { "status": "ready", plan: WritePlan, };

export type PolicySummary = { placeholders: Array<string>, collections: Array<CollectionSummary>, isStrict: boolean, reportsUnlisted: boolean, };

export type PreflightCommand = { 
/**
 * Those whose keys it asks for. A batch probe has none.
 */
relations: Array<number>, lookup: Lookup, isOnTarget: boolean, };

export type QueryExplanation = { hiddenPaths: Array<string>, roles: Array<RoleCount>, notes: Array<string>, };

export type QueryRequest = { user: User, 
/**
 * A find query.
 */
query: WireText, };

export type ReadRequest = { user: User, 
/**
 * A find query or an array of stages.
 */
query: WireText, options: WireText, };

export type RedactedError = { message: string, 
/**
 * The key paths whose values may be shown.
 */
keyPaths: Array<string>, 
/**
 * Whether `errInfo` may be.
 */
showsDetails: boolean, };

export type Redaction = { "of": "change", shown: Mask, readsHidden: boolean, } | { "of": "insert", collection: string, defaults: Array<string>, } | { "of": "unknown" };

export type Replacement = { 
/**
 * The update to send.
 */
update: Doc, 
/**
 * What it changes, as `$set` and `$unset`, for the schema and the validator.
 */
difference: Doc, 
/**
 * It leaves the document as it is, but the caller's own would count as a change: its result does not start with `_id`.
 */
countsAsModified: boolean, };

export type Returns = "nothing" | "before" | "after";

export type RoleCount = { role: string, documents: number, };

export type RoleExplanation = { role: string, matched: boolean, reason: string, };

export type SchemaInput = { touched: Array<string>, 
/**
 * The touched root fields that remain, apart from those that are set whole.
 */
changed: Bytes, 
/**
 * The touched root fields that have hidden parts, none of which it writes.
 */
partlyKept: Array<string>, 
/**
 * The user's mask.
 */
shown: Mask, };

export type Select = { pipeline: Documents, hint: IndexHint | null, textCheck: TextCheck | null, };

export type ServerError = { 
/**
 * Those that the error may be about. A read has none.
 */
statements: Array<Redaction>, code: number, message: string, 
/**
 * Those of a duplicate key.
 */
keyPaths: Array<string> | null, };

export type ShardKeyRequest = { collection: string, };

export type StampRequest = { user: User, now: WireText, into: Unstamped, };

export type Stamped = { 
/**
 * The stamps that it gets, by where the config lists them.
 */
create: Doc, update: Doc, 
/**
 * An update with them in it. A malformed one stays as it is, for its plan to report.
 */
stampedUpdate: Doc | null, };

export type TextCheck = { 
/**
 * A pipeline that must find nothing, and the error if it does.
 */
language: [Documents, Failure] | null, };

export type Unstamped = { "kind": "newDocument", names: Array<string>, } | { "kind": "replacement" } | { "kind": "update", update: WireText, };

export type User = { collection: string, 
/**
 * A value for each placeholder that the collection needs.
 */
payload: WireText, 
/**
 * The request may reach any collection, so `payload` is for every placeholder of the policy.
 */
reachesAll: boolean, 
/**
 * The reply to `decideComparisons`.
 */
comparisons: string, 
/**
 * The reply to `spellKeys`.
 */
keys: Array<string | null>, };

export type VariablesRequest = { variables: WireText, };

export type Verdict = { id: DocumentKey, 
/**
 * The one that allows or refuses it.
 */
role: string | null, issues: Array<Issue>, 
/**
 * Lists of roles. In each, the validator of one must agree.
 */
validators: Array<Array<number>>, 
/**
 * It is not final until the server has worked out the result.
 */
awaitsTrial: boolean, 
/**
 * The mask of the returned document, if the user may see it.
 */
mask: Mask | null, 
/**
 * What the caller's projection is tried on.
 */
preview: Doc | null, forSchema: SchemaInput | null, };

export type Wanted = Lookup | { evaluate: Documents, } | { chosen: Documents, } | { results: Documents, } | { upsert: Doc, withoutTrial: Failure, };

export type Warning = { code: string, path: string, message: string, 
/**
 * The mistake can give a user more than was meant.
 */
failsOpen: boolean, };

export type WatchPlan = { 
/**
 * The stages of the change stream. They leave out what the user cannot see under any relation.
 */
onServer: Documents, 
/**
 * Gives a row to put judged events into, and so to run `on_events` on them.
 */
start: Documents, 
/**
 * The caller's own stages.
 */
onEvents: Documents, };

export type WatchRequest = { user: User, stages: WireText, };

export type WhoCanRequest = { document: NamedDocument, action: WireText, 
/**
 * By placeholder: the path of its value in a stored user.
 */
paths: WireText, };

export type WireText = string;

export type WriteChange = { "kind": "update", 
/**
 * Operators or a pipeline.
 */
update: WireText, arrayFilters: WireText, 
/**
 * The update's `$push`, without the defaults that the application's schema has put into the new elements.
 */
pushedByUser: WireText | null, isUpsert: boolean, } | { "kind": "replace", replacement: WireText, isUpsert: boolean, } | { "kind": "delete" };

export type WritePlan = { matching: Matching, 
/**
 * For a write that returns a document.
 */
projection: PlannedProjection | null, redaction: Redaction, 
/**
 * It sets a hidden stamp, whose stored value the true count of modified documents would tell.
 */
countsMatchedAsModified: boolean, 
/**
 * Only the server can tell whether the update is well-formed, so it must see it even if nothing matches.
 */
mayBeMalformed: boolean, byId: ById | null, 
/**
 * On a cluster: a filter that matches nothing, and leads a router to the shards of its documents.
 */
routing?: Doc, };

export type WriteRequest = { user: User, change: WriteChange, cardinality: Cardinality, 
/**
 * The filter, the sort and the projection, as a find query.
 */
query: WireText, hint: WireText, 
/**
 * What `listIndexes` gave. Null where it cannot be asked, and undefined where it has not been.
 */
indexes: WireText, 
/**
 * They were listed during this call.
 */
hasFreshIndexes: boolean, isCollated: boolean, isolation: Isolation, 
/**
 * As [`super::GuardedRead::keys`]. Undefined where no preflight may be sent.
 */
keys: WireText, };
