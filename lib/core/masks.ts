// Reads the masks that the core gives. Only the core applies one: see `apply-masks.ts`.

import type { Mask } from "./protocol";

/** As a name, it stands for every other. See `src/path.rs`. */
export const ANY = "\0";

/** For the lists of a `CollectionSummary`. */
export function isListed(roots: string[], name: string): boolean {
  return roots.some((root) => root === name || root.startsWith(ANY));
}

export const EVERYTHING: Mask = { rest: true, exceptions: [] };
export const NOTHING: Mask = { rest: false, exceptions: [] };

export function showsEverything({ rest, exceptions }: Mask): boolean {
  return rest && exceptions.length === 0;
}

export function showsNothing({ rest, exceptions }: Mask): boolean {
  return !rest && exceptions.length === 0;
}

function fieldOf({ rest, exceptions }: Mask, name: string): Mask {
  const named = (wanted: string): Mask | undefined => exceptions.find(([own]) => own === wanted)?.[1];
  return named(name) ?? named(ANY) ?? (rest ? EVERYTHING : NOTHING);
}

/** A number stands for an element of an array. */
export function maskAt(mask: Mask, path: readonly (string | number)[]): Mask {
  return path.filter((step) => typeof step === "string").reduce(fieldOf, mask);
}

/** The projection that keeps the root fields of which the mask shows any part. */
export function rootProjection(mask: Mask): [string, number][] {
  const hidesOthers = showsNothing(fieldOf(mask, ANY));
  const differing = mask.exceptions.filter(([, field]) => showsNothing(field) !== hidesOthers);
  return differing.map(([name]) => [name, Number(hidesOthers)]);
}
