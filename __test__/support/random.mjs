/** A seeded source of choices (mulberry32). */
export function seeded(seed) {
  let state = seed * 2654435761;
  const next = () => {
    state = (state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(state ^ (state >>> 15), state | 1);
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61);
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32;
  };
  const int = (low, high) => low + Math.floor(next() * (high - low + 1));
  const pick = (items) => items[int(0, items.length - 1)];
  return {
    int,
    pick,
    chance: (probability) => next() < probability,
    /** Calls one of the functions. */
    one: (...makers) => pick(makers)(),
    many: (low, high, make) => Array.from({ length: int(low, high) }, (_, index) => make(index)),
    some: (items, probability = 0.5) => items.filter(() => next() < probability),
  };
}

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
