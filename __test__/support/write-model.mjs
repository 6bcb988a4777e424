// An independent model of guarded writes. A scratch collection shows what the server makes of each change,
// and the oracle gives the roles; the model itself only applies the documented rules.
import { isDeepStrictEqual } from "node:util";
import { allows, allowsAny, heldIn, isDenied, keysBelow, masked, oracle } from "./oracle.mjs";
import { load, stored } from "./database.mjs";
import { acceptsOf, referredBy, valuesAt } from "./write-rules.mjs";

const [READ, CREATE, UPDATE] = [1, 2, 4];

class Refusal extends Error {}

const root = (path) => path.split(".")[0];

function touchedPaths(update) {
  const { $setOnInsert: _, ...rest } = update;
  const paths = [...Object.values(rest).flatMap(Object.keys), ...Object.values(update.$rename ?? {})];
  return paths.map((path) => (root(path) === "meta" ? path : root(path)));
}

const isDeletable = ({ before, role }) =>
  heldIn(role).some((one) => one.delete && (one.validators?.delete?.({}, before) ?? true));

/** `meta` is the one field that roles divide. */
const heldPaths = (field, value) =>
  field === "meta" && Object.keys(value).length > 0 ? Object.keys(value).map((name) => `meta.${name}`) : [field];

const without = (object, names) => Object.fromEntries(Object.entries(object).filter(([name]) => !names.includes(name)));

/** Whether each path has a role that passes `test` for it. */
async function isEachGranted(paths, roles, test) {
  for (const path of paths) {
    let isGranted = false;
    for (const role of roles) isGranted ||= await test(role, path);
    if (!isGranted) return false;
  }
  return true;
}

/** The roles as the rules have them: what is stamped at creation is read-only, and the collection's own targets are apart. */
function spelledOut({ assets, ...others }) {
  const apart = (relation) => (relation.target === "assets" ? { ...relation, target: "targets" } : relation);
  const spell = (role) => {
    const stamped = Object.keys(assets.stamps?.create ?? {}).map((field) => [field, role.document & ~UPDATE]);
    return {
      ...role,
      fields: { ...Object.fromEntries(stamped), ...role.fields },
      collection: [role.collection ?? []].flat().map(apart),
    };
  };
  return { ...others, assets: { ...assets, access: assets.access.map(spell) } };
}

/** `db` is the model's own database, and holds the same `projects` as the real one. */
export function writeModel(db, given, documents) {
  const config = spelledOut(given);
  const { schema, stamps = {}, access, references = {}, combine } = config.assets;
  const [assets, trial] = [db.collection("assets"), db.collection("trial")];
  const isOwnTarget = access.some(({ collection }) => collection.some(({ target }) => target === "targets"));
  const [created, updated] = [stamps.create, stamps.update].map((fields) => Object.keys(fields ?? {}));
  const stamp = (fields, { user }) => Object.fromEntries(fields.map((field) => [field, user]));

  async function rolesOf(candidates, payload, { targets = documents, roles = config.assets } = {}) {
    await load(db, { assets: candidates, ...(isOwnTarget && { targets }) });
    const found = await oracle(db, { ...config, assets: roles }, payload).rolesOf("assets");
    return (document) => found.get(String(document._id));
  }

  /** The documents that a filter chooses through the view, with their roles. */
  async function chosen(filter, payload, reaches) {
    const roleOf = await rolesOf(documents, payload);
    const reached = documents.filter((document) => roleOf(document) && reaches(roleOf(document)));
    await load(db, { assets: reached.map((document) => masked(document, roleOf(document)) ?? { _id: document._id }) });
    const found = await assets.find(filter, { sort: { _id: 1 } }).toArray();
    return found
      .map(({ _id }) => documents.find((document) => document._id === _id))
      .map((before) => ({ before, role: roleOf(before) }));
  }

  async function tried(start, action) {
    await load(db, { trial: start });
    await action().catch(() => Promise.reject(new Refusal("failed")));
    return (await stored(db, "trial"))[0];
  }

  /** `added` gives the values that a write adds at a path. */
  async function requireReadable(added, payload) {
    const values = Object.keys(references).flatMap(added);
    const roles = values.length > 0 && (await oracle(db, config, payload).rolesOf("projects"));
    const isReadable = (id) => typeof id === "number" && roles.get(String(id))?.role === "member";
    if (!values.every(isReadable)) throw new Refusal("AuthorizationError");
  }

  function requireValid(document, isChecked) {
    if (schema?.safeParse(document).error?.issues.some(isChecked)) throw new Refusal("SchemaError");
  }

  async function insert(unstamped, payload) {
    const stamped = (document) => ({
      ...document,
      ...stamp([...created, ...updated.filter((field) => field in document)], payload),
    });
    const fresh = unstamped.map(stamped);
    const roleOf = await rolesOf(fresh, payload);
    async function requireEach(agrees) {
      for (const document of fresh) {
        const paths = Object.entries(without(document, [...created, ...updated])).flatMap((field) =>
          heldPaths(...field),
        );
        const grants = (role, path) => allows(role, CREATE, path) && agrees(role, document);
        const roles = heldIn(roleOf(document));
        if (!(await isEachGranted([[], ...paths], roles, grants))) throw new Refusal("AuthorizationError");
        for (const [path, accepts] of acceptsOf(roleOf(document), paths, [undefined, document], payload))
          if (!(await isEachGranted([path], roles.filter(accepts), grants))) throw new Refusal("AuthorizationError");
      }
    }
    await requireEach(() => true);
    await requireReadable((path) => fresh.flatMap((document) => valuesAt(document, path)), payload);
    for (const document of fresh) requireValid(document, () => true);
    await requireEach((role, document) => role.validators?.create?.({}, document) ?? true);
    if (fresh.some(({ _id }) => documents.some((old) => old._id === _id))) throw new Refusal("failed");
    documents = [...documents, ...fresh].sort((a, b) => a._id - b._id);
  }

  /** What a new document makes of the stored one, and the paths in which they differ. */
  function replaced(before, role, replacement, kept) {
    const paths = [];
    function merge(old, given, prefix) {
      const merged = {};
      for (const name of Object.keys({ ...old, ...given })) {
        const path = prefix + name;
        const parts = keysBelow(role, path);
        const isHidden = ![path, ...parts].some((part) => allows(role, READ, part));
        if (!(name in given) && (isHidden || kept.includes(path))) merged[name] = old[name];
        else if (path === "meta" && !isHidden && old.meta && given.meta)
          merged.meta = merge(old.meta, given.meta, "meta.");
        else {
          if (name in given) merged[name] = given[name];
          else if (![path, ...parts].every((part) => allows(role, READ, part))) throw new Refusal("AuthorizationError");
          if (path === "meta" && !isHidden && !old.meta) paths.push(...heldPaths(name, given.meta));
          else if (isHidden || !isDeepStrictEqual(old[name], given[name])) paths.push(path, ...parts);
        }
      }
      return merged;
    }
    const after = merge(before, { _id: before._id, ...replacement }, "");
    return { paths: paths.filter((path) => path !== "_id"), result: async () => after };
  }

  async function changed({ before, role }, { filter, update: given, replacement, options }, payload) {
    const view = masked(before, role) ?? { _id: before._id };
    const stamped = stamp(updated, payload);
    if (replacement) return replaced(before, role, { ...replacement, ...stamped }, created);
    if (Array.isArray(given))
      return replaced(before, role, { ...(await tried([view], () => trial.updateOne({}, given))), ...stamped }, []);
    const update = Object.fromEntries(
      Object.entries(given).map(([operator, fields]) => [operator, without(fields, updated)]),
    );
    update.$set = { ...update.$set, ...stamped };
    const positional = JSON.stringify(update).includes('.$"') ? filter : {};
    const result = () =>
      tried([before], () => trial.updateOne(positional, update, { arrayFilters: options.arrayFilters }));
    return { paths: touchedPaths(update).flatMap((path) => [path, ...keysBelow(role, path)]), result };
  }

  async function modify(write, payload) {
    const { filter, update, replacement, options, many } = write;
    const isAddressed = typeof filter._id === "number" || filter._id?.$in;
    const matched = await chosen(
      filter,
      payload,
      (role) => allowsAny(role, READ) || (isAddressed && allowsAny(role, UPDATE)),
    );
    if (matched.length === 0 && options.upsert) {
      const upsert = () =>
        replacement ? trial.replaceOne(filter, replacement, options) : trial.updateOne(filter, update, options);
      await insert([await tried([], upsert)], payload);
      return { matchedCount: 0, upsertedCount: 1 };
    }
    const results = new Map();
    const refusals = [];
    for (const match of many ? matched : matched.slice(0, 1)) {
      await judge(match, write, payload).then(
        (after) => results.set(after._id, after),
        (error) => (error instanceof Refusal ? refusals.push(error.message) : Promise.reject(error)),
      );
    }
    if (refusals.length > 0) throw new Refusal(refusals.join());
    documents = documents.map((document) => results.get(document._id) ?? document);
    return { matchedCount: results.size, upsertedCount: 0 };
  }

  async function judge(match, write, payload) {
    const { role, before } = match;
    const { paths: all, result } = await changed(match, write, payload);
    const paths = all.filter((path) => !updated.includes(path));
    let elements = [];
    async function requireEach(agrees) {
      const grants = async (one, path) =>
        (path ? allows(one, UPDATE, path) : allowsAny(one, UPDATE)) && agrees(one, path);
      if (!(await isEachGranted(paths.length > 0 ? paths : [undefined], heldIn(role), grants)))
        throw new Refusal("AuthorizationError");
      for (const [path, accepts] of elements)
        if (!(await isEachGranted([path], heldIn(role).filter(accepts), grants)))
          throw new Refusal("AuthorizationError");
    }
    await requireEach(() => Object.keys(write.update?.$rename ?? {}).every((path) => allows(role, READ, path)));
    // An update that the server would fail may be refused first for what it would come to.
    const isJudged = heldIn(role).some((one) => one.after || one.elements) || Object.keys(references).length > 0;
    const after = await result().catch((error) =>
      Promise.reject(isJudged ? new Refusal("failed,AuthorizationError") : error),
    );
    elements = acceptsOf(role, paths, [before, after], payload);
    const isNew = (path) => (value) => !valuesAt(masked(before, role), path).includes(value);
    await requireReadable((path) => referredBy(write, paths, after, path).filter(isNew(path)), payload);
    const roleAfter = async (options) => (await rolesOf([after], payload, options))(after);
    const later = [await roleAfter()];
    if (isOwnTarget) later.push(await roleAfter({ targets: documents.map((one) => (one === before ? after : one)) }));
    const mayLeave = async (one, path) =>
      one.after
        ? Boolean(
            await roleAfter({ roles: { access: [{ filter: one.after, collection: one.collection, old: before }] } }),
          )
        : !path ||
          (one.allowTransfer && !(combine && later.some((next) => next && isDenied(next, UPDATE, path)))) ||
          later.every((next) => next && allows(next, UPDATE, path));
    await requireEach(mayLeave);
    requireValid(after, ({ path }) => paths.map(root).includes(path[0]));
    await requireEach(
      async (one, path) => (one.validators?.update?.validator({}, before) ?? true) && mayLeave(one, path),
    );
    return after;
  }

  async function remove({ filter, many }, payload) {
    const matched = await chosen(filter, payload, (role) => role.delete && allowsAny(role, READ));
    const taken = many ? matched : matched.slice(0, 1);
    if (!taken.every(isDeletable)) throw new Refusal("AuthorizationError");
    const removed = taken.map(({ before }) => before);
    documents = documents.filter((document) => !removed.includes(document));
    return { deletedCount: removed.length };
  }

  return {
    documents: () => documents,
    /** For each visible document, by its `_id`. */
    async mayDelete(payload) {
      const visible = await chosen({}, payload, (role) => allowsAny(role, READ));
      return new Map(visible.map((match) => [match.before._id, isDeletable(match)]));
    },
    /** Gives the counts, or `{ refused }` with the errors that would be right. */
    async apply(write, payload) {
      try {
        if (write.documents) return (await insert(write.documents, payload)) ?? {};
        return write.update || write.replacement ? await modify(write, payload) : await remove(write, payload);
      } catch (error) {
        // In a bulk, a duplicate can stop the writes before a later one is judged.
        const mayStop = write.documents?.slice(0, -1).some(({ _id }) => documents.some((old) => old._id === _id));
        if (error instanceof Refusal) return { refused: [...error.message.split(","), ...(mayStop ? ["failed"] : [])] };
        throw error;
      }
    },
  };
}
