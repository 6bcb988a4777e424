// Generated from src/protocol/, which explains these types. `UPDATE_PROTOCOL=1 cargo test` rewrites it.

import type { Document } from "mongodb";

export const DOCUMENT_FIELD = "d";
export const LISTS_FIELD = "lists";
export const GAVE_UP_FIELD = "rolepipeGaveUp";

export interface Operations {
  outline: { request: NoRequest; reply: Outline };
  indexes: { request: NoRequest; reply: Array<IndexAdvice> };
  lint: { request: NoRequest; reply: Array<Warning> };
  findCollection: { request: CollectionRequest; reply: string };
  askCollation: { request: NoRequest; reply: Documents };
  spellOut: { request: NoRequest; reply: Doc };
  decideComparisons: { request: User; reply: string };
  liveRoles: { request: User; reply: Array<number> };
  variables: { request: VariablesRequest; reply: Doc };
  pipeline: { request: ReadRequest; reply: Documents };
  explainPlan: { request: ReadRequest; reply: string };
  nextCommand: { request: GuardedRead; reply: NextCommand };
  accessFilter: { request: AccessFilterRequest; reply: AccessFilter };
  prefilters: { request: GuardedRead; reply: Doc };
  prefilterFields: { request: CollectionRequest; reply: Array<string> };
  explainAccess: { request: ExplainAccessRequest; reply: Explanation };
  explainInsert: { request: User; reply: Explanation };
  permissions: { request: PermissionsRequest; reply: Array<Permitted | null> };
  stamps: { request: StampsRequest; reply: Doc };
  checkInsert: { request: User; reply: CheckedInserts };
  maskOfNew: { request: User; reply: Mask | null };
  planWrite: { request: WriteRequest; reply: WritePlan };
  planWithKeys: { request: WriteRequest; reply: WritePlan };
  checkWrite: { request: WriteRequest; reply: CheckedWrite };
  checkAlike: { request: WriteRequest; reply: Array<CheckedWrite | null> };
  upserted: { request: WriteRequest; reply: Doc };
  planWatch: { request: WatchRequest; reply: WatchPlan };
  judgeChanges: { request: ChangesRequest; reply: JudgedChanges };
}

export type AccessFilter = { filter: Doc, 
/**
 * A collation could change what it matches.
 */
comparesText: boolean, };

export type AccessFilterRequest = { user: User, action: WireText, isCollated: boolean, };

export type ById = { id: Id, isWholeFilter: boolean, };

export type Bytes = { buffer: Uint8Array };

export type ChangesRequest = { user: User, 
/**
 * An event is to have `fullDocumentBeforeChange`.
 */
wantsBefore: boolean, 
/**
 * An update is to have `fullDocument`.
 */
wantsAfter: boolean, };

export type CheckedInserts = { verdicts: Array<InsertVerdict>, keyValues: KeyValues, };

export type CheckedWrite = { 
/**
 * Null for a row that the write does not choose.
 */
verdicts: Array<Verdict | null>, statements: Array<PlannedStatement>, 
/**
 * Some verdicts await a trial. This is the error for where there can be none.
 */
doubt: Failure | null, 
/**
 * For a policy that is not strict: the key paths at which an array takes the place of a single value.
 */
newArrays?: Array<string>, };

export type CollectionOutline = { name: string, 
/**
 * Places in the policy's list.
 */
placeholders: Array<number>, 
/**
 * Some `$$` comparison reads them.
 */
compares: boolean, 
/**
 * The root fields that the check of a new document reads.
 */
roots: Array<string>, 
/**
 * The root fields in which some role names a part.
 */
dividedRoots: Array<string>, stampedOnCreate: Array<string>, stampedOnUpdate: Array<string>, 
/**
 * Writing one of its documents can change the role of another.
 */
readsItself: boolean, 
/**
 * What every role that grants anything shows.
 */
shownByAll: Mask, 
/**
 * The config does not ignore `ARRAY_AT_KEY`.
 */
warnsOfArrays: boolean, 
/**
 * By role: the root fields that its update validator is given, where that is not all of them.
 */
validatorFields: Array<Array<string> | null>, 
/**
 * By role, unless it can read nothing.
 */
roleFields: Array<RoleFields | null>, };

export type CollectionRequest = { name: WireText, };

export type Doc = Document;

export type Documents = Document[];

export type ExplainAccessRequest = { user: User, id: WireText, };

export type Explanation = { role: string | null, roles: Array<RoleExplanation>, read: Array<string>, update: Array<string>, delete: boolean, };

export type Failure = [string, string, string];

export type Gives = "documents" | "count" | "distinct" | "estimate";

export type GuardedRead = { read: ReadRequest, gives: Gives, 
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
maySurvey: boolean, 
/**
 * The last one that was sent.
 */
survey: Survey | null, 
/**
 * Its lists, if they are an answer.
 */
answer: WireText, 
/**
 * Present if the caller has asked for them: the reply to `prefilters`, once there is one.
 */
prefilters: WireText | null, };

export type Id = unknown;

export type IndexAdvice = { collection: string, key: Doc, reason: string, };

export type IndexHint = string | Document;

export type InsertVerdict = { 
/**
 * If it has issues all the same, only its keys are at fault.
 */
mayCreate: boolean, issues: Array<Issue>, 
/**
 * Lists of roles. In each, the validator of one must agree.
 */
validators: Array<Array<number>>, };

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

export type KeyValues = { single: Array<string>, array: Array<string>, };

export type Lookup = { collection: string, pipeline: Documents, };

export type Mask = { 
/**
 * Whether the fields that `exceptions` does not name are shown, and a value that has no fields.
 */
rest: boolean, exceptions: Array<[string, Mask]>, };

export type NextCommand = { "send": "listIndexes" } | { "send": "survey", survey: Survey, lookup: Lookup, isOnTarget: boolean, } | { "send": "attempt", survey: Survey, pipeline: Documents, } | { "send": "pipeline", pipeline: Documents, hint: IndexHint | null, textCheck: TextCheck | null, } | { "send": "estimate" } | { "send": "nothing" };

export type NoRequest = Record<symbol, never>;

export type Occasion = "create" | "update";

export type Outline = { placeholders: Array<string>, collections: Array<CollectionOutline>, isStrict: boolean, };

export type Paths = { keeps: boolean, paths: Array<string>, };

export type PermissionsRequest = { user: User, ids: WireText, };

export type Permitted = { role: string | null, update: Array<string>, delete: boolean, 
/**
 * Where validators have the last word on `delete`: their lists, as in a verdict, and the document.
 */
forValidators: [Array<Array<number>>, Bytes] | null, };

export type PlannedProjection = Paths | { start: Documents, stages: Documents, };

export type PlannedStatement = { 
/**
 * Places in the list of verdicts.
 */
rows: Array<number>, conditions: Documents, replacement: Replacement | null, 
/**
 * Its pins would not fit in a command. Only a transaction can keep its document as it was checked.
 */
needsTransaction: boolean, };

export type ReadRequest = { user: User, 
/**
 * A find query or an array of stages.
 */
query: WireText, options: WireText, };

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
isCountedThoughIdle: boolean, };

export type Returns = "nothing" | "before" | "after";

export type RoleExplanation = { role: string, matched: boolean, reason: string, };

export type RoleFields = { read: Mask, update: Mask, };

export type Secrecy = { 
/**
 * The fields that every role shows.
 */
shown: Mask, 
/**
 * The update reads a field that `shown` lacks.
 */
touchesHidden: boolean, 
/**
 * It sets a stamp that `shown` lacks. Each match must count as modified, or the count would tell the stored value.
 */
hidesStamp: boolean, };

export type StampsRequest = { user: User, occasion: Occasion, now: WireText, };

export type Survey = "fewKeys" | "candidates";

export type TextCheck = { 
/**
 * A pipeline that must find nothing, and the error if it does.
 */
language: [Documents, Failure] | null, };

export type Trial = "notMade" | "made" | "clashed";

export type UpdateOutcome = { touched: Array<string>, 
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
outcomes: string, };

export type VariablesRequest = { variables: WireText, };

export type Verdict = { id: Id, issues: Array<Issue>, 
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
preview: Doc | null, forSchema: UpdateOutcome | null, };

export type Wanted = Lookup | { evaluate: Documents, } | { chosen: Documents, } | { results: Documents, } | { upsert: Doc, doubt: Failure, };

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

export type WireText = string;

export type WriteKind = "update" | "replace" | "delete";

export type WritePlan = { 
/**
 * The filter of the documents that can be written without a read.
 */
direct: Doc | null, 
/**
 * Under a collation, `direct` could match nothing where it should, and then would not fail.
 */
directMayMiss: boolean, 
/**
 * The pipeline of the documents to check, unless `direct` is the whole write.
 */
select: Documents | null, 
/**
 * For a write that returns a document.
 */
projection: PlannedProjection | null, 
/**
 * Absent where no field is hidden from the user.
 */
secrecy: Secrecy | null, 
/**
 * The write must be planned again, with a fresh list of indexes.
 */
wantsIndexes: boolean, 
/**
 * It may need no check, if it is planned again by `planWithKeys`.
 */
wantsKeys: boolean, 
/**
 * It may need no check, if it is planned again with the data of its slots.
 */
wantsValues: boolean, directHint: IndexHint | null, selectHint: IndexHint | null, textCheck: TextCheck | null, 
/**
 * Only the server can tell whether the update is well-formed, so it must see it even if nothing matches.
 */
mayBeMalformed: boolean, byId: ById | null, };

export type WriteRequest = { user: User, kind: WriteKind, 
/**
 * The filter, the sort and the projection, as a find query.
 */
query: WireText, 
/**
 * The update, its pipeline, or the replacement.
 */
update: WireText, arrayFilters: WireText, 
/**
 * The update with only its `$push`, and without the defaults that the application's schema has put into the new elements.
 */
pushedByUser: WireText | null, 
/**
 * What `listIndexes` gave. Null where it cannot be asked, and undefined where it has not been.
 */
indexes: WireText, 
/**
 * They were listed during this call.
 */
hasFreshIndexes: boolean, hint: WireText, returns: Returns, isMany: boolean, isUpsert: boolean, isCollated: boolean, inTransaction: boolean, 
/**
 * Documents are written while the cursor that gives them is still open.
 */
isStreamed: boolean, 
/**
 * The rows are read and written in one transaction of ours, so no statement need say what was checked.
 */
isIsolated: boolean, 
/**
 * The rows were read by their `_id` alone, for the plan's `by_id`.
 */
isReadById: boolean, 
/**
 * Other writers keep changing the documents. Results that decide no role are left to the server, and not pinned.
 */
isContended: boolean, trial: Trial, 
/**
 * The `_id`s of the documents to check again, out of a write to many.
 */
only: WireText | null, };
