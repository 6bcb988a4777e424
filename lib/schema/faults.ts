// Finds every fault of a value that a schema rejects. A library stops early: after one bad field it skips the object's rules and
// the rest of a pipe, and a union names no field at all. An old fault would switch those checks off, so this validates part by part.

import type { Document } from "mongodb";
import { maskAt, showsEverything, showsNothing } from "../core/masks";
import type { Mask } from "../core/protocol";
import { cached } from "../cached";
import { isPlainObject } from "../wire/values";
import { objectsAt, strictKeysOf } from "./keys";
import { outlineOf } from "./libraries";
import { type Attempt, memberOf, possibleMembers } from "./members";
import type { IntersectionOutline, ObjectOutline, Stage, UnionOutline } from "./outline";
import { looksAt, unknownAmong } from "./opaque";
import { type Issue, MOST_ISSUES, type StandardSchema, validate, withoutKeys } from "./standard";

export interface Fault extends Issue {
  /** What the schema was given at that path. A transform can have brought it there from another field. */
  input?: unknown;
  /** The indexes of the union members that the value was matched to, where that is a guess. */
  members?: string;
}

export interface Report {
  faults: Fault[];
  /** Every check has been tried. */
  isComplete: boolean;
  /** For the next stage of a pipe: the schema's output, with the faulty fields as they were given. */
  next?: { value: unknown } | undefined;
  /** A key that may be unknown was withheld from a part of the schema. */
  withheldKey?: boolean;
}

/** What does not count against one value. */
export interface Exemptions {
  /** The parts of a field that the write sets. An unknown key that it leaves alone does not stop the search. */
  written(key: string): Mask;
  /** The fields of the document that it sets or removes. */
  touched?: string[];
  /** It is no fault if the schema does not know this key. */
  mayBeUnknown(key: string): boolean;
  /** Later stages expect valid values, so they are shown only the faults that this allows. */
  mayPass(faults: Fault[]): Promise<boolean>;
  /** An earlier stage has checked the fields, so a rule here only relates them to each other. */
  followsObject?: boolean;
}

const UNKNOWN_KEY = "the schema does not know this field";
/** A library may report only one fault at a time. */
const MOST_ROUNDS = 100;

/** The schema's own result for the whole value, less the unknown keys that are exempt. */
export interface Validation extends Report {
  /** What the schema was given. */
  value: unknown;
  /** What it reported. `faults` has only the keys that were left out. */
  issues: Issue[];
}

export async function validateWhole(schema: StandardSchema, given: unknown, exempt: Exemptions): Promise<Validation> {
  const known = strictKeysOf(schema);
  const unknown = known && isPlainObject(given) ? exemptKeys(given, exempt).filter((key) => !known.has(key)) : [];
  const value = withoutKeys(given as Document, unknown);
  const { issues, output } = await validate(schema, value);
  const isComplete = issues.length === 0;
  const faults = unknownKeyFaults(unknown, exempt);
  const next = isComplete ? { value: output } : undefined;
  return { value, issues, faults, isComplete, next, withheldKey: faults.length < unknown.length };
}

export async function findFaults(schema: StandardSchema, value: unknown, exempt: Exemptions): Promise<Report> {
  const whole = await validateWhole(schema, value, exempt);
  return whole.isComplete ? whole : followedBy(whole, await faultsInParts(schema, whole, exempt));
}

/** For a validation that has failed. */
export async function faultsInParts(schema: StandardSchema, whole: Validation, exempt: Exemptions): Promise<Report> {
  const found = await inParts(schema, whole, exempt);
  // If the parts explain nothing, the outline has missed something, and the schema's own issues stand.
  return found && (found.faults.length > 0 || found.withheldKey) ? found : incomplete(whole.issues, whole.value);
}

async function inParts(schema: StandardSchema, whole: Validation, exempt: Exemptions): Promise<Report | undefined> {
  const { value, issues } = whole;
  const outline = outlineOf(schema);
  if (!isPlainObject(value) && !Array.isArray(value)) return undefined;
  switch (outline.kind) {
    case "object":
      return isPlainObject(value) ? inObject(outline, value, issues, exempt) : undefined;
    case "array":
      return Array.isArray(value) ? inArray(outline.item, value, issues, exempt) : undefined;
    case "union":
      return inUnion(outline, value, exempt);
    case "intersection":
      return inIntersection(outline, value, exempt);
    case "pipe":
      return inPipe(outline.stages, value, exempt);
    case "lazy":
      return findFaults(await outline.resolve(value), value, exempt);
    default:
      return inOpaque(schema, value, issues, exempt);
  }
}

/** Takes out the faulty fields until the object accepts the rest. */
async function inObject(outline: ObjectOutline, value: Document, first: Issue[], exempt: Exemptions): Promise<Report> {
  const faulty = new Map<string, Issue[]>();
  const cannotOmit = ({ path }: Issue): boolean =>
    path.length === 0 || (outline.others !== "taken" && !outline.fields.has(String(path[0])));
  let rest = { issues: first, output: undefined as unknown };
  for (let round = 0; rest.issues.length > 0; round++) {
    if (round === MOST_ROUNDS || rest.issues.some(cannotOmit))
      return incomplete([...[...faulty.values()].flat(), ...rest.issues], value);
    for (const issue of rest.issues) cached(faulty, String(issue.path[0]), () => []).push(issue);
    const named = [...faulty.keys()].filter((key) => outline.fields.has(key));
    rest = await validate(omitting(outline, named), withoutKeys(value, faulty.keys()));
  }
  const fields = new Map(Object.entries(rest.output as Document));
  const found: Report[] = [];
  for (const [key, issues] of faulty) {
    const [field, written] = [outline.fields.get(key), exempt.written(key)];
    const isStored = Object.hasOwn(value, key);
    const inner =
      field && isStored && !showsNothing(written) && !showsEverything(written)
        ? await findBelow(field, value, key, { ...exempt, written: (name) => maskAt(written, [name]) })
        : { faults: faultsOf(issues, value), isComplete: true };
    if (isStored) fields.set(key, inner.next ? inner.next.value : value[key]);
    found.push(inner);
  }
  return joined(found, Object.fromEntries(fields));
}

async function inArray(
  item: StandardSchema,
  value: unknown[],
  issues: Issue[],
  exempt: Exemptions,
): Promise<Report | undefined> {
  if (issues.length > MOST_ISSUES || issues.some(({ path }) => path.length === 0)) return undefined;
  const found: Report[] = [];
  for (const index of value.keys()) found.push(await findBelow(item, value, index, exempt));
  const outputs = found.map(({ next }, index) => (next ? next.value : value[index]));
  return joined(found, outputs);
}

async function findBelow(
  schema: StandardSchema,
  holder: Document,
  key: string | number,
  exempt: Exemptions,
): Promise<Report> {
  const under = (faults: Fault[]): Fault[] => faults.map((fault) => ({ ...fault, path: [key, ...fault.path] }));
  const mayPass = (faults: Fault[]): Promise<boolean> => exempt.mayPass(under(faults));
  const found = await findFaults(schema, holder[key], { written: exempt.written, mayBeUnknown: () => false, mayPass });
  return { ...found, faults: under(found.faults) };
}

async function inUnion(outline: UnionOutline, value: Document, exempt: Exemptions): Promise<Report | undefined> {
  const attempts: Attempt[] = [];
  for (const member of await possibleMembers(outline, value))
    attempts.push({ member, found: await findFaults(member, value, exempt) });
  const fitting = attempts.filter(({ found }) => found.faults.length === 0);
  if (fitting.length > 0) return outline.isExclusive && fitting.length > 1 ? undefined : fitting[0]!.found;
  const chosen = memberOf(value, attempts);
  if (!chosen || chosen.isCertain) return chosen?.found;
  // Otherwise an update could escape one member's checks, by making the object look a little more like another.
  const { member, found } = chosen;
  const place = outline.members.indexOf(member);
  return { ...found, faults: found.faults.map((fault) => ({ ...fault, members: `${place}.${fault.members ?? ""}` })) };
}

async function inIntersection(
  { parts, sharesKeys }: IntersectionOutline,
  value: Document,
  exempt: Exemptions,
): Promise<Report> {
  const objects = new Map(parts.map((part) => [part, objectsAt(part).objects]));
  const isLeftTo = (other: StandardSchema, part: StandardSchema, key: string): boolean => {
    const allows = objects.get(other)!.map(({ fields, others }) => others !== "refused" || fields.has(key));
    // Two unions could each leave the key to a member of the other that does not apply.
    return other !== part && allows.includes(true) && (objects.get(part)!.length === 1 || !allows.includes(false));
  };
  const found: Report[] = [];
  for (const part of parts) {
    const mayBeUnknown = (key: string): boolean =>
      exempt.mayBeUnknown(key) || (sharesKeys && parts.some((other) => isLeftTo(other, part, key)));
    found.push(await findFaults(part, value, { ...exempt, mayBeUnknown }));
  }
  const all = joined(found, found.map(({ next }) => next?.value).reduce(merged));
  return found.every(({ next }) => next) ? all : { ...all, next: undefined };
}

function merged(a: unknown, b: unknown): unknown {
  if (Array.isArray(a) && Array.isArray(b)) return a.map((item, index) => merged(item, b[index]));
  if (!isPlainObject(a) || !isPlainObject(b)) return a;
  const shared = Object.keys(a).filter((key) => Object.hasOwn(b, key));
  return { ...a, ...b, ...Object.fromEntries(shared.map((key) => [key, merged(a[key], b[key])])) };
}

async function inPipe(stages: Stage[], value: unknown, exempt: Exemptions): Promise<Report> {
  let found: Report = { faults: [], isComplete: true, next: { value } };
  let { followsObject = false } = exempt;
  for (const stage of stages) {
    const { faults, isComplete, next } = found;
    if (!isComplete || !next || !(await exempt.mayPass(faults))) return { ...found, isComplete: false };
    try {
      const isRule = followsObject && stage.isRule;
      const report = isRule ? inRule(stage, next.value) : findFaults(stage, next.value, { ...exempt, followsObject });
      found = followedBy(found, await report);
    } catch (error) {
      if (faults.every(isUnknownKey)) throw error;
      // A stage that throws on an old fault has not checked the write. That is harmless if it only converts, and threw the same before.
      const thrown = { path: [], message: `a transform threw ${String(error)}` };
      found = followedBy(found, onlyConverts(stage) ? { faults: [thrown], isComplete: true } : incomplete([], value));
    }
    followsObject ||= objectsAt(stage).objects.length > 0;
  }
  return found;
}

function onlyConverts(stage: Stage): boolean {
  const outline = outlineOf(stage);
  return outline.kind === "pipe" ? outline.stages.every(onlyConverts) : stage.onlyConverts === true;
}

async function inRule(rule: StandardSchema, value: unknown): Promise<Report> {
  const { issues, output } = await validate(rule, value);
  return { faults: faultsOf(issues, value), isComplete: true, next: { value: issues.length > 0 ? value : output } };
}

async function inOpaque(schema: StandardSchema, given: Document, first: Issue[], exempt: Exemptions): Promise<Report> {
  let [value, last] = [given, { issues: first, output: undefined as unknown }];
  const unknown: string[] = [];
  while (isPlainObject(value) && last.issues.length > 0 && unknown.length < MOST_ROUNDS) {
    const more = await unknownAmong(schema, value, last.issues, exemptKeys(value, exempt));
    if (more.length === 0) break;
    unknown.push(...more);
    value = withoutKeys(value, more);
    last = await validate(schema, value);
  }
  const { issues, output } = last;
  const faults = unknownKeyFaults(unknown, exempt);
  const withheldKey = faults.length < unknown.length;
  if (issues.length === 0) return { faults, withheldKey, isComplete: true, next: { value: output } };
  const touched = exempt.touched ?? Object.keys(value).filter((key) => !showsNothing(exempt.written(key)));
  const isComplete =
    issues.every(({ path }) => path.length > 0) &&
    (await exempt.mayPass(faultsOf(issues, value))) &&
    (Array.isArray(value) || (await looksAt(schema, value, touched)));
  return { faults: [...faults, ...faultsOf(issues, value)], withheldKey, isComplete };
}

/** The keys that a schema need not be shown if it does not know them. */
function exemptKeys(document: Document, { mayBeUnknown, written }: Exemptions): string[] {
  return Object.keys(document).filter((key) => mayBeUnknown(key) || showsNothing(written(key)));
}

/** They count as faults, since a write can make a key unknown by changing a union's tag. */
function unknownKeyFaults(keys: string[], { mayBeUnknown }: Exemptions): Fault[] {
  return keys.filter((key) => !mayBeUnknown(key)).map((key) => ({ path: [key], message: UNKNOWN_KEY }));
}

export function isUnknownKey({ message }: Fault): boolean {
  return message === UNKNOWN_KEY;
}

function faultsOf(issues: Issue[], value: unknown): Fault[] {
  const at = (holder: unknown, key: string | number): unknown => (holder as Document | null | undefined)?.[key];
  return issues.map((issue) => (issue.path.length > 0 ? { ...issue, input: issue.path.reduce(at, value) } : issue));
}

function incomplete(issues: Issue[], value: unknown): Report {
  return { faults: faultsOf(issues, value), isComplete: false };
}

function followedBy(earlier: Report, later: Report): Report {
  const withheldKey = earlier.withheldKey || later.withheldKey;
  return { ...later, faults: [...earlier.faults, ...later.faults], withheldKey };
}

function joined(parts: Report[], value: unknown): Report {
  return {
    faults: parts.flatMap(({ faults }) => faults),
    isComplete: parts.every(({ isComplete }) => isComplete),
    withheldKey: parts.some(({ withheldKey }) => withheldKey),
    next: { value },
  };
}

const omissions = new WeakMap<ObjectOutline, Map<string, StandardSchema>>();
const MOST_OMISSIONS = 100;

/** A library compiles each new schema, and the documents of one collection tend to have the same faults. */
function omitting(outline: ObjectOutline, names: string[]): StandardSchema {
  const made = cached(omissions, outline, () => new Map());
  return cached(made, JSON.stringify(names), () => outline.omit(names), MOST_OMISSIONS);
}
