export { seeded } from "../../scripts/seeded.mjs";

/** The seeds of a property test: `count` of them, a `SHARE` of that, or `CASES / casesPerSeed`, from `SEED`. */
export function seeds(count, casesPerSeed = 1) {
  const length = process.env.CASES
    ? Math.ceil(process.env.CASES / casesPerSeed)
    : Math.ceil(count * Number(process.env.SHARE ?? 1));
  return Array.from({ length }, (_, index) => Number(process.env.SEED ?? 1) + index);
}

/** How many kinds of rule a random world has. An extended one adds unknowns of documents, maps, `deny` and rules for writes. */
export const [PLAIN, RICH, EXTENDED] = [0, 1, 2];

/** Each seed for each richness. `RICH=1` leaves out the plain worlds, and `RICH=2` the rich ones too. */
export function worldSeeds(count, casesPerSeed) {
  const kinds = [PLAIN, RICH, EXTENDED].slice(process.env.RICH ?? 0);
  // The oracle takes much longer over an extended world.
  const countOf = (richness) => (richness === EXTENDED ? count / 2 : count);
  return kinds.flatMap((richness) =>
    seeds(countOf(richness), casesPerSeed * kinds.length).map((seed) => [seed, richness]),
  );
}
