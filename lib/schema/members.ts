// Which member of a union an invalid object belongs to.

import type { Document } from "mongodb";
import type { Report } from "./faults";
import { namesOf, objectsAt } from "./keys";
import { outlineOf } from "./libraries";
import type { UnionOutline } from "./outline";
import { issuesOrNone, type StandardSchema, textOf } from "./standard";

export interface Attempt {
  member: StandardSchema;
  /** That member's faults with the object. */
  found: Report;
}

/** The members that take this kind of value, and its tags. */
export async function possibleMembers({ members, tag }: UnionOutline, value: Document): Promise<StandardSchema[]> {
  const unfit = Array.isArray(value) ? "object" : "array";
  let left = members
    .map((member) => ({ member, ...objectsAt(member) }))
    .filter(({ member, objects, isOpen }) => outlineOf(member).kind !== unfit && (objects.length > 0 || isOpen));
  const all = left.flatMap(({ objects }) => objects);
  const isTag = (key: string): boolean => all.filter(({ fields }) => isLiteral(fields.get(key))).length > 1;
  for (const key of tag === undefined ? Object.keys(value).filter(isTag) : [tag]) {
    const matching = [];
    for (const one of left) {
      const fields = one.objects.flatMap((object) => object.fields.get(key) ?? []);
      const issues = await Promise.all(fields.map((field) => issuesOrNone(field, value[key])));
      if (fields.length === 0 || issues.some(({ length }) => length === 0)) matching.push(one);
    }
    // A literal that suits no member may be just a faulty field, unless the union calls it its tag.
    if (matching.length > 0 || key === tag) left = matching;
  }
  return left.map(({ member }) => member);
}

function isLiteral(field: StandardSchema | undefined): boolean {
  const outline = field && outlineOf(field);
  return outline?.kind === "scalar" && outline.isLiteral;
}

/** The member that is nearest to the object, unless that is unclear. It `isCertain` if the object's values rule out every other member. */
export function memberOf(document: Document, attempts: Attempt[]): (Attempt & { isCertain: boolean }) | undefined {
  const stored = Object.keys(document);
  let left = attempts.map((attempt) => {
    const names = namesOf(objectsAt(attempt.member));
    const faulty = new Set(attempt.found.faults.map(({ path }) => String(path[0])));
    return { attempt, names, faulty, unnamed: stored.filter((key) => !names.has(key)).length };
  });

  if (left.length > 1) {
    if (left.some(({ names }) => names.size === 0)) return undefined;
    // A member is out if it rejects a value that another accepts.
    const accepted = stored.filter((key) => left.some(({ names, faulty }) => names.has(key) && !faulty.has(key)));
    left = left.filter(({ names, faulty }) => !accepted.some((key) => names.has(key) && faulty.has(key)));
  }
  type Ranked = (typeof left)[number];
  const byDistance = (a: Ranked, b: Ranked): number => a.unnamed - b.unnamed || a.faulty.size - b.faulty.size;
  const [nearest, ...others] = left.sort(byDistance);
  if (!nearest) return undefined;
  const reported = ({ attempt }: Ranked): string => attempt.found.faults.map(textOf).sort().join();
  const isTied = others.some((other) => byDistance(nearest, other) === 0 && reported(other) !== reported(nearest));
  return isTied ? undefined : { ...nearest.attempt, isCertain: others.length === 0 };
}
