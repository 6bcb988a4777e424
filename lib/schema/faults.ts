// Finds the faults of a value that a schema rejects. A library stops early: after one bad field it skips the object's rules and
// the rest of a pipe, and a union names no field at all. An old fault would so switch those checks off. This goes on part by part.

import type { Document } from "mongodb";
import { maskAt, showsEverything, showsNothing } from "../core/masks";
import type { Mask } from "../core/protocol";
import { objectsAt, strictKeysOf } from "./keys";
import { outlineOf } from "./libraries";
import { memberOf, possibleMembers } from "./members";
import type { IntersectionOutline, ObjectOutline, PipeOutline, Stage, UnionOutline } from "./outline";
import { looksAt, unknownAmong } from "./probes";
import { isObject, type Issue, MOST_ISSUES, type StandardSchema, validate, withoutKeys } from "./standard";

export interface Fault extends Issue {
  /** What the schema was given at that path. A transform can have brought it there from another field. */
  input?: unknown;
  /** The places of the union members that it was taken to belong to, where that is not certain. */
  members?: string;
}

export interface Findings {
  faults: Fault[];
  /** Every check has been tried. */
  isComplete: boolean;
  /** For the next stage of a pipe: the schema's output, with the faulty fields as they were given. */
  next?: { value: unknown } | undefined;
  /** A free key was kept from a part of the schema. */
  hasFreed?: boolean;
}

/** What may be passed over in one value. */
export interface Leeway {
  /** The parts of a field that the write sets. An unknown key of which it sets nothing does not stop the search. */
  written(key: string): Mask;
  /** The fields of the document that it sets or removes. */
  touched?: string[];
  /** It is no fault if the schema does not know this key. */
  isFree(key: string): boolean;
  /** Later stages expect valid values, so they are shown only the faults that this allows. */
  mayPass(faults: Fault[]): Promise<boolean>;
  /** An earlier stage has checked the fields, so a rule here is one across them, and not the whole schema in disguise. */
  followsObject?: boolean;
}

const UNKNOWN_KEY = "the schema does not know this field";
/** A library may report only one fault at a time. */
const MOST_ROUNDS = 100;

/** The schema's own verdict, without the unknown keys that may be passed over. */
export interface Verdict extends Findings {
  /** What the schema was given. */
  value: unknown;
  /** What it said. `faults` has only the keys that were left out. */
  issues: Issue[];
}

export async function verdictOf(schema: StandardSchema, given: unknown, leeway: Leeway): Promise<Verdict> {
  const known = strictKeysOf(schema);
  const unknown = known && isObject(given) ? spareKeys(given, leeway).filter((key) => !known.has(key)) : [];
  const value = withoutKeys(given as Document, unknown);
  const { issues, output } = await validate(schema, value);
  const isComplete = issues.length === 0;
  const faults = unknownKeyFaults(unknown, leeway);
  const next = isComplete ? { value: output } : undefined;
  return { value, issues, faults, isComplete, next, hasFreed: faults.length < unknown.length };
}

export async function findFaults(schema: StandardSchema, value: unknown, leeway: Leeway): Promise<Findings> {
  const verdict = await verdictOf(schema, value, leeway);
  return verdict.isComplete ? verdict : together(verdict, await faultsBehind(schema, verdict, leeway));
}

/** For a verdict that rejects. */
export async function faultsBehind(schema: StandardSchema, verdict: Verdict, leeway: Leeway): Promise<Findings> {
  const found = await inParts(schema, verdict, leeway);
  // If the parts explain nothing, the outline has missed something, and the schema's word stands.
  return found && (found.faults.length > 0 || found.hasFreed) ? found : stopped(verdict.issues, verdict.value);
}

async function inParts(schema: StandardSchema, verdict: Verdict, leeway: Leeway): Promise<Findings | undefined> {
  const { value, issues } = verdict;
  const outline = outlineOf(schema);
  if (!isObject(value) && !Array.isArray(value)) return undefined;
  switch (outline.kind) {
    case "object":
      return isObject(value) ? inObject(outline, value, issues, leeway) : undefined;
    case "array":
      return Array.isArray(value) ? inArray(outline.item, value, issues, leeway) : undefined;
    case "union":
      return inUnion(outline, value, leeway);
    case "intersection":
      return inIntersection(outline, value, leeway);
    case "pipe":
      return inPipe(outline, value, leeway);
    case "lazy":
      return findFaults(await outline.resolve(value), value, leeway);
    default:
      return inOpaque(schema, value, issues, leeway);
  }
}

/** Takes out the faulty fields until the object accepts the rest. */
async function inObject(outline: ObjectOutline, value: Document, first: Issue[], leeway: Leeway): Promise<Findings> {
  const faulty = new Map<string, Issue[]>();
  const isHopeless = ({ path }: Issue): boolean =>
    path.length === 0 || (outline.others !== "taken" && !outline.fields.has(String(path[0])));
  let rest = { issues: first, output: undefined as unknown };
  for (let round = 0; rest.issues.length > 0; round++) {
    if (round === MOST_ROUNDS || rest.issues.some(isHopeless))
      return stopped([...[...faulty.values()].flat(), ...rest.issues], value);
    for (const issue of rest.issues) {
      const key = String(issue.path[0]);
      (faulty.get(key) ?? faulty.set(key, []).get(key)!).push(issue);
    }
    const named = [...faulty.keys()].filter((key) => outline.fields.has(key));
    rest = await validate(omitting(outline, named), withoutKeys(value, faulty.keys()));
  }
  const fields = new Map(Object.entries(rest.output as Document));
  const found: Findings[] = [];
  for (const [key, issues] of faulty) {
    const [field, written] = [outline.fields.get(key), leeway.written(key)];
    const isStored = Object.hasOwn(value, key);
    const inner =
      field && isStored && !showsNothing(written) && !showsEverything(written)
        ? await findBelow(field, value, key, { ...leeway, written: (name) => maskAt(written, [name]) })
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
  leeway: Leeway,
): Promise<Findings | undefined> {
  if (issues.length > MOST_ISSUES || issues.some(({ path }) => path.length === 0)) return undefined;
  const found: Findings[] = [];
  for (const index of value.keys()) found.push(await findBelow(item, value, index, leeway));
  return joined(
    found,
    found.map(({ next }, index) => (next ? next.value : value[index])),
  );
}

async function findBelow(
  schema: StandardSchema,
  holder: Document,
  key: string | number,
  leeway: Leeway,
): Promise<Findings> {
  const under = (faults: Fault[]): Fault[] => faults.map((fault) => ({ ...fault, path: [key, ...fault.path] }));
  const mayPass = (faults: Fault[]): Promise<boolean> => leeway.mayPass(under(faults));
  const found = await findFaults(schema, holder[key], { written: leeway.written, isFree: () => false, mayPass });
  return { ...found, faults: under(found.faults) };
}

async function inUnion(outline: UnionOutline, value: Document, leeway: Leeway): Promise<Findings | undefined> {
  const attempts = [];
  for (const member of await possibleMembers(outline, value)) {
    const found = await findFaults(member, value, leeway);
    attempts.push({ member, issues: found.faults, found });
  }
  const fitting = attempts.filter(({ issues }) => issues.length === 0);
  if (fitting.length > 0) return outline.isExclusive && fitting.length > 1 ? undefined : fitting[0]!.found;
  const chosen = memberOf(value, attempts);
  if (!chosen || chosen.isCertain) return chosen?.attempt.found;
  // Or else an update could escape one member's checks, by making the object look a little more like another.
  const { member, found } = chosen.attempt;
  const place = outline.members.indexOf(member);
  return { ...found, faults: found.faults.map((fault) => ({ ...fault, members: `${place}.${fault.members ?? ""}` })) };
}

async function inIntersection(
  { parts, sharesKeys }: IntersectionOutline,
  value: Document,
  leeway: Leeway,
): Promise<Findings> {
  const objects = new Map(parts.map((part) => [part, objectsAt(part).objects]));
  const isLeftTo = (other: StandardSchema, part: StandardSchema, key: string): boolean => {
    const allows = objects.get(other)!.map(({ fields, others }) => others !== "refused" || fields.has(key));
    // Two unions could each leave the key to a member of the other that does not apply.
    return other !== part && allows.includes(true) && (objects.get(part)!.length === 1 || !allows.includes(false));
  };
  const found: Findings[] = [];
  for (const part of parts) {
    const isFree = (key: string): boolean =>
      leeway.isFree(key) || (sharesKeys && parts.some((other) => isLeftTo(other, part, key)));
    found.push(await findFaults(part, value, { ...leeway, isFree }));
  }
  const all = joined(found, found.map(({ next }) => next?.value).reduce(merged));
  return found.every(({ next }) => next) ? all : { ...all, next: undefined };
}

function merged(a: unknown, b: unknown): unknown {
  if (Array.isArray(a) && Array.isArray(b)) return a.map((item, index) => merged(item, b[index]));
  if (!isObject(a) || !isObject(b)) return a;
  const shared = Object.keys(a).filter((key) => Object.hasOwn(b, key));
  return { ...a, ...b, ...Object.fromEntries(shared.map((key) => [key, merged(a[key], b[key])])) };
}

async function inPipe({ stages }: PipeOutline, value: unknown, leeway: Leeway): Promise<Findings> {
  let found: Findings = { faults: [], isComplete: true, next: { value } };
  let { followsObject = false } = leeway;
  for (const stage of stages) {
    const { faults, isComplete, next } = found;
    if (!isComplete || !next || !(await leeway.mayPass(faults))) return { ...found, isComplete: false };
    try {
      const isRule = followsObject && stage.isRule;
      found = together(
        found,
        await (isRule ? inRule(stage, next.value) : findFaults(stage, next.value, { ...leeway, followsObject })),
      );
    } catch (error) {
      if (faults.every(isUnknownKey)) throw error;
      // A stage that throws on an old fault has not judged the write. That is no loss if it only converts, and threw the same before.
      const thrown = { path: [], message: `a transform threw ${String(error)}` };
      found = together(found, onlyConverts(stage) ? { faults: [thrown], isComplete: true } : stopped([], value));
    }
    followsObject ||= objectsAt(stage).objects.length > 0;
  }
  return found;
}

function onlyConverts(stage: Stage): boolean {
  const outline = outlineOf(stage);
  return outline.kind === "pipe" ? outline.stages.every(onlyConverts) : stage.onlyConverts === true;
}

async function inRule(rule: StandardSchema, value: unknown): Promise<Findings> {
  const { issues, output } = await validate(rule, value);
  return { faults: faultsOf(issues, value), isComplete: true, next: { value: issues.length > 0 ? value : output } };
}

async function inOpaque(schema: StandardSchema, given: Document, first: Issue[], leeway: Leeway): Promise<Findings> {
  let [value, last] = [given, { issues: first, output: undefined as unknown }];
  const unknown: string[] = [];
  while (isObject(value) && last.issues.length > 0 && unknown.length < MOST_ROUNDS) {
    const more = await unknownAmong(schema, value, last.issues, spareKeys(value, leeway));
    if (more.length === 0) break;
    unknown.push(...more);
    value = withoutKeys(value, more);
    last = await validate(schema, value);
  }
  const { issues, output } = last;
  const faults = unknownKeyFaults(unknown, leeway);
  const hasFreed = faults.length < unknown.length;
  if (issues.length === 0) return { faults, hasFreed, isComplete: true, next: { value: output } };
  const touched = leeway.touched ?? Object.keys(value).filter((key) => !showsNothing(leeway.written(key)));
  const isComplete =
    issues.every(({ path }) => path.length > 0) &&
    (await leeway.mayPass(faultsOf(issues, value))) &&
    (Array.isArray(value) || (await looksAt(schema, value, touched)));
  return { faults: [...faults, ...faultsOf(issues, value)], hasFreed, isComplete };
}

/** The keys that a schema need not be shown if it does not know them. */
function spareKeys(document: Document, { isFree, written }: Leeway): string[] {
  return Object.keys(document).filter((key) => isFree(key) || showsNothing(written(key)));
}

/** They count as faults, since a write can make a key unknown by changing a union's tag. */
function unknownKeyFaults(keys: string[], { isFree }: Leeway): Fault[] {
  return keys.filter((key) => !isFree(key)).map((key) => ({ path: [key], message: UNKNOWN_KEY }));
}

export function isUnknownKey({ message }: Fault): boolean {
  return message === UNKNOWN_KEY;
}

function faultsOf(issues: Issue[], value: unknown): Fault[] {
  const at = (holder: unknown, key: string | number): unknown => (holder as Document | null | undefined)?.[key];
  return issues.map((issue) => (issue.path.length > 0 ? { ...issue, input: issue.path.reduce(at, value) } : issue));
}

function stopped(issues: Issue[], value: unknown): Findings {
  return { faults: faultsOf(issues, value), isComplete: false };
}

function together(earlier: Findings, later: Findings): Findings {
  return { ...later, faults: [...earlier.faults, ...later.faults], hasFreed: earlier.hasFreed || later.hasFreed };
}

function joined(parts: Findings[], value: unknown): Findings {
  return {
    faults: parts.flatMap(({ faults }) => faults),
    isComplete: parts.every(({ isComplete }) => isComplete),
    hasFreed: parts.some(({ hasFreed }) => hasFreed),
    next: { value },
  };
}

const omissions = new WeakMap<ObjectOutline, Map<string, StandardSchema>>();
const MOST_OMISSIONS = 100;

/** A library compiles each new schema, and the documents of one collection tend to have the same faults. */
function omitting(outline: ObjectOutline, names: string[]): StandardSchema {
  const made = omissions.get(outline) ?? omissions.set(outline, new Map()).get(outline)!;
  const key = JSON.stringify(names);
  if (made.size > MOST_OMISSIONS) made.clear();
  return made.get(key) ?? made.set(key, outline.omit(names)).get(key)!;
}
