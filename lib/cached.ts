/** The map's value for `key`, which is made if there is none. A `Map` that holds `most` values is emptied first. */
export function cached<Key, Value>(
  map: { get(key: Key): Value | undefined; set(key: Key, value: Value): unknown },
  key: Key,
  make: (key: Key) => NoInfer<Value>,
  most = Infinity,
): Value {
  const known = map.get(key);
  if (known !== undefined) return known;
  const made = make(key);
  if (map instanceof Map && map.size >= most) map.clear();
  map.set(key, made);
  return made;
}
