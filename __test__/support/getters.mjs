// Arguments that notice, or exploit, a second reading.

const hasParts = (value) => Array.isArray(value) || value?.constructor === Object;

/** A copy of `value` with a getter for each field and element, at every depth. `reads` counts their calls by path. */
export function counted(value, reads, path) {
  if (!hasParts(value)) return value;
  const copy = Array.isArray(value) ? [] : {};
  for (const [key, part] of Object.entries(value)) {
    const place = `${path}.${key}`;
    const inner = counted(part, reads, place);
    reads.set(place, 0);
    Object.defineProperty(copy, key, {
      enumerable: true,
      get() {
        reads.set(place, reads.get(place) + 1);
        return inner;
      },
    });
  }
  return copy;
}

/** An object whose `key` is `first` when it is first read, and `later` from then on. */
export function fickle(key, first, later, otherFields = {}) {
  const answers = [first];
  const get = () => (answers.length > 0 ? answers.pop() : later);
  return Object.defineProperty({ ...otherFields }, key, { enumerable: true, get });
}
