// Reads the masks that the core gives. Only the core applies one: see `apply-masks.ts`.

import type { Mask } from "./protocol";

export const EVERYTHING: Mask = { rest: true, exceptions: [] };
export const NOTHING: Mask = { rest: false, exceptions: [] };

export function showsEverything({ rest, exceptions }: Mask): boolean {
  return rest && exceptions.length === 0;
}

export function showsNothing({ rest, exceptions }: Mask): boolean {
  return !rest && exceptions.length === 0;
}

/** A number stands for an element of an array. */
export function maskAt(mask: Mask, path: readonly (string | number)[]): Mask {
  const below = ({ rest, exceptions }: Mask, name: unknown): Mask =>
    exceptions.find(([named]) => named === name)?.[1] ?? (rest ? EVERYTHING : NOTHING);
  return path.filter((step) => typeof step === "string").reduce(below, mask);
}

/** The projection that keeps the root fields of which the mask shows any part. */
export function rootProjection({ rest, exceptions }: Mask): [string, number][] {
  return exceptions.filter(([, field]) => showsNothing(field) === rest).map(([name]) => [name, Number(!rest)]);
}
