export { seeded } from "../../scripts/seeded.mjs";

/** The seeds of a property test: `count` of them, a `SHARE` of that, or `CASES / casesPerSeed`, from `SEED`. */
export function seeds(count, casesPerSeed = 1) {
  const length = process.env.CASES
    ? Math.ceil(process.env.CASES / casesPerSeed)
    : Math.ceil(count * Number(process.env.SHARE ?? 1));
  return Array.from({ length }, (_, index) => Number(process.env.SEED ?? 1) + index);
}

/** Each seed for a plain world, and then for a rich one. `RICH=1` leaves out the plain ones. */
export function worldSeeds(count, casesPerSeed) {
  const kinds = process.env.RICH ? [true] : [false, true];
  return kinds.flatMap((isRich) => seeds(count, casesPerSeed * kinds.length).map((seed) => [seed, isRich]));
}
