// An independent model of guarded writes. A scratch collection shows what the server makes of each change,
// and the oracle gives the roles; the model itself only applies the documented rules.
import { isDeepStrictEqual } from "node:util";
import { allows, allowsAny, masked, oracle } from "./oracle.mjs";
import { load, stored } from "./database.mjs";

const [READ, CREATE, UPDATE] = [1, 2, 4];

class Refusal extends Error {}

const root = (path) => path.split(".")[0];

function touchedPaths(update) {
  const { $setOnInsert: _, ...rest } = update;
  return [...Object.values(rest).flatMap(Object.keys), ...Object.values(update.$rename ?? {})];
}

/** `db` is the model's own database, and holds the same `projects` as the real one. */
export function writeModel(db, config, documents) {
  const { schema } = config.assets;
  const [assets, trial] = [db.collection("assets"), db.collection("trial")];

  async function rolesOf(candidates, payload) {
    await load(db, { assets: candidates });
    const roles = await oracle(db, config, payload).rolesOf("assets");
    return (document) => roles.get(String(document._id));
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

  function requireValid(document, isChecked) {
    if (schema?.safeParse(document).error?.issues.some(isChecked)) throw new Refusal("SchemaError");
  }

  async function insert(fresh, payload) {
    const roleOf = await rolesOf(fresh, payload);
    const mayCreate = (role, document) =>
      role && role.document & CREATE && Object.keys(document).every((field) => allows(role, CREATE, field));
    if (!fresh.every((document) => mayCreate(roleOf(document), document))) throw new Refusal("AuthorizationError");
    for (const document of fresh) requireValid(document, () => true);
    if (fresh.some(({ _id }) => documents.some((old) => old._id === _id))) throw new Refusal("failed");
    documents = [...documents, ...fresh].sort((a, b) => a._id - b._id);
  }

  async function changed({ before, role }, { filter, update, replacement: given, options }) {
    const view = masked(before, role) ?? { _id: before._id };
    const { _id, ...piped } = Array.isArray(update) ? await tried([view], () => trial.updateOne({}, update)) : {};
    const replacement = Array.isArray(update) ? piped : given;
    if (replacement) {
      const hidden = Object.entries(before).filter(([field]) => field === "_id" || !allows(role, READ, field));
      const after = { ...Object.fromEntries(hidden), ...replacement };
      const differs = (field) =>
        !isDeepStrictEqual(before[field], after[field]) || (field in replacement && !allows(role, READ, field));
      return { paths: Object.keys({ ...before, ...after }).filter(differs), result: async () => after };
    }
    const positional = JSON.stringify(update).includes('.$"') ? filter : {};
    const result = () =>
      tried([before], () => trial.updateOne(positional, update, { arrayFilters: options.arrayFilters }));
    return { paths: touchedPaths(update), result };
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
    const { role } = match;
    const { paths, result } = await changed(match, write);
    const mayUpdate = (one) => one && paths.every((path) => allows(one, UPDATE, root(path)));
    const readsSources = Object.keys(write.update?.$rename ?? {}).every((path) => allows(role, READ, root(path)));
    if (!mayUpdate(role) || !allowsAny(role, UPDATE) || !readsSources) throw new Refusal("AuthorizationError");
    const after = await result();
    if (!role.allowTransfer && !mayUpdate((await rolesOf([after], payload))(after)))
      throw new Refusal("AuthorizationError");
    requireValid(after, ({ path }) => paths.map(root).includes(path[0]));
    return after;
  }

  async function remove({ filter, many }, payload) {
    const matched = await chosen(filter, payload, (role) => role.delete && allowsAny(role, READ));
    const removed = (many ? matched : matched.slice(0, 1)).map(({ before }) => before);
    documents = documents.filter((document) => !removed.includes(document));
    return { deletedCount: removed.length };
  }

  return {
    documents: () => documents,
    /** Gives the counts, or `{ refused }` with the errors that would be right. */
    async apply(write, payload) {
      try {
        if (write.documents) return (await insert(write.documents, payload)) ?? {};
        return write.update || write.replacement ? await modify(write, payload) : await remove(write, payload);
      } catch (error) {
        if (error instanceof Refusal) return { refused: error.message.split(",") };
        throw error;
      }
    },
  };
}
