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
