// For the oracle: what a document's roles allow of each path, and the view that they give.

/** A name that only a pattern matches. */
const OTHER = "?";
const ANY = Symbol("*");

/** What `rolesOf` gives is one role, or under `combine: "union"` stands for several. */
export const heldIn = (role) => role?.united ?? (role ? [role] : []);

/** For a key that is neither null nor any name. */
const ANY_PAYLOAD = { user: { key: "??" }, part: "??" };

/** Whether it grants nothing whatever the payload: it bans or only denies, and an unknown makes it hold. */
export const takesAway = (role) => !role.delete && !allowsAny({ ...role, payload: ANY_PAYLOAD }, 7);

export const withKeys = (role, payload, strict) => ({ ...role, payload, strict });

/** `possible` are the roles that hold, or might. Where the first decides, one that might limits those after it. */
export function combined(roles, combine, possible = []) {
  if (roles.length === 0) return undefined;
  if (combine !== "union") {
    const limits = possible.slice(
      0,
      Math.max(
        0,
        possible.findIndex(({ role }) => role === roles[0].role),
      ),
    );
    const mayDelete = roles[0].delete && limits.every((one) => one.delete && !one.validators?.delete);
    return { ...roles[0], limits, delete: mayDelete };
  }
  const denials = possible.filter(({ deny }) => deny);
  const keeps = !denials.some(({ deny }) => deny.delete);
  const united = roles.map((role) => ({ ...role, denials, delete: role.delete && keeps }));
  const ban = roles.find((role) => takesAway(role) && !role.deny);
  return ban ?? { role: roles[0].role, united, denials, delete: united.some((role) => role.delete) };
}

/** The keys of a `fields`, each part as a name, `ANY`, or null for a key that the payload lacks. */
function rulesOf(fields, payload) {
  const keyAt = (path) => path.split(".").reduce((holder, name) => holder?.[name], payload) ?? null;
  const partOf = (text) =>
    text.startsWith("{%%") ? (keyAt(text.slice(3, -1))?.toString() ?? null) : text === "*" ? ANY : text;
  return Object.entries(fields ?? {}).map(([key, flags]) => {
    const written = key.match(/\{%%.*?\}|[^.]+/g);
    return { parts: written.map(partOf), flags, rank: written.map((text) => Number(text !== "*")).join("") };
  });
}

/** Without `strict`, a key gives no more than it does as literal text. */
const asText = (fields) =>
  Object.entries(fields ?? {}).map(([key, flags]) => ({ parts: key.split("."), flags, rank: "1" }));

const begins = (parts, path) => path.every((name, index) => [name, ANY, null].includes(parts[index]));
const ending = (rules, path) => rules.filter(({ parts }) => parts.length === path.length && begins(parts, path));

/** The longest key decides, then the one with a named part first. A null restricts wherever it might be the key. */
function flagsAt(rules, document, path) {
  if (path.length === 0) return document;
  const matching = ending(rules, path);
  const best = matching
    .filter(({ parts }) => !parts.includes(null))
    .map(({ rank }) => rank)
    .sort()
    .at(-1);
  const deciding = matching.filter(({ rank }) => rank >= (best ?? ""));
  return deciding.reduce((all, { flags }) => all & flags, best ? 7 : flagsAt(rules, document, path.slice(0, -1)));
}

const partsOf = (path) => (typeof path === "string" ? path.split(".") : path);

export function isDenied({ denials = [], limits = [] }, flag, given) {
  const path = partsOf(given);
  const denies = ({ deny, payload }) =>
    deny.document & flag ||
    rulesOf(deny.fields, payload).some(
      ({ parts, flags }) => flags & flag && parts.length <= path.length && begins(parts, path.slice(0, parts.length)),
    );
  const checked = ({ after, elements, validators }) =>
    (after || validators?.update || elements ? 4 : 0) | (validators?.create || elements ? 2 : 0);
  return denials.some(denies) || limits.some((one) => !allows(one, flag & ~checked(one), path));
}

/** `path` is a list of names, or a dotted one. */
export function allows(role, flag, path = []) {
  if (role.united) return role.united.some((one) => allows(one, flag, path));
  const rules = rulesOf(role.fields, role.payload);
  const literal = role.strict ? rules : asText(role.fields);
  const flags = flagsAt(rules, role.document ?? 1, partsOf(path)) & flagsAt(literal, role.document ?? 1, partsOf(path));
  return [1, 2, 4].some((one) => flag & flags & one && !isDenied(role, one, path));
}

/** A path for each way in which the roles can treat what lies inside this one. */
export function keysBelow(role, given) {
  const roles = [...heldIn(role), ...(role.limits ?? []), ...(role.denials ?? [])];
  const rules = roles.flatMap(({ fields, deny, payload }) => [
    ...rulesOf(fields, payload),
    ...asText(fields),
    ...rulesOf(deny?.fields, payload),
  ]);
  const below = (path) => {
    const longer = rules.filter(({ parts }) => parts.length > path.length && begins(parts, path));
    const names = longer.map(({ parts }) => parts[path.length] ?? ANY).map((name) => (name === ANY ? OTHER : name));
    return [...new Set(names)].flatMap((name) => [[...path, name], ...below([...path, name])]);
  };
  return below(partsOf(given)).map((path) => path.join("."));
}

export const allowsAny = (role, flag) => [[], ...keysBelow(role, [])].some((path) => allows(role, flag, path));

/** The value as it may be read, or none. */
function seen(value, role, path) {
  const isReadable = allows(role, 1, path);
  const hasShownPart = keysBelow(role, path).some((key) => allows(role, 1, key));
  if (!isReadable && !hasShownPart) return [];
  if (Array.isArray(value)) return [value.flatMap((item) => seen(item, role, path))];
  if (value?.constructor !== Object) return isReadable ? [value] : [];
  return [seenFields(value, role, path)];
}

function seenFields(object, role, path) {
  const shown = ([name, value]) => (name === "_id" && path.length === 0 ? [value] : seen(value, role, [...path, name]));
  return Object.fromEntries(Object.entries(object).flatMap((field) => shown(field).map((value) => [field[0], value])));
}

/** The document as its role may read it, or nothing. */
export function masked(document, role) {
  return role && allowsAny(role, 1) ? seenFields(document, role, []) : undefined;
}
