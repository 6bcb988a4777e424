// Three ways to do a read without rolepipe, for the benchmark's own policies.
//
// A read is `{ db, config, name, user, query }`. A query is a find query, and `gives` may ask for a "count" or for a
// "page and total". A rival gives up with the server's own error for a time limit.

export const TIME_LIMIT_EXPIRED = 50;
const ALL_AT_ONCE = { batchSize: 1e6 };
const [SMALLEST_BATCH, BATCH_GROWTH] = [50, 4];

const targetPath = ({ targetFieldArrayPath, targetField }) =>
  [targetFieldArrayPath, targetField].filter(Boolean).join(".");
const forUser = (filter, user) => Object.fromEntries(Object.keys(filter ?? {}).map((field) => [field, user]));
const nextHop = (config, { target, targetRoles }) => targetRoles && config[target].access[0].collection;
const distinct = (values) => [...new Map(values.map((value) => [String(value), value])).values()];
export const setOf = (values) => new Set(values.map(String));

/** The user's keys under a relation: all of them, or at least those that are `among` some. */
export async function heldKeys(read, relation, among) {
  const [path, hop] = [targetPath(relation), nextHop(read.config, relation)];
  const filter = { ...forUser(relation.targetFilter, read.user), ...(among && { [path]: { $in: among } }) };
  const find = (projection) =>
    read.db
      .collection(relation.target)
      .find(filter, { projection, ...ALL_AT_ONCE })
      .toArray();
  if (hop && among) {
    const targets = await find({ [hop.localField]: 1 });
    const held = setOf(await heldKeys(read, hop, distinct(targets.map((target) => target[hop.localField]))));
    return targets.filter((target) => held.has(String(target[hop.localField]))).map(({ _id }) => _id);
  }
  if (hop) {
    filter[hop.localField] = { $in: await heldKeys(read, hop) };
    if (filter[hop.localField].$in.length === 0) return [];
  }
  if (among?.length === 1) return (await find({ _id: 1 })).length > 0 ? among : [];
  if (!path.includes(".")) return (await find({ _id: 0, [path]: 1 })).flatMap((target) => target[path]);
  return (await find({ _id: 0, keys: `$${path}` })).flatMap(({ keys }) => keys);
}

/** Keeps the documents that have a role, and removes in the application what that role hides. */
function masked({ config, name, user }, documents, isRelated) {
  const holds = (document, { filter, collection }, index) =>
    (!filter || document.uploaderID.equals(user)) && (!collection || isRelated(document, collection, index));
  return documents.filter((document) => {
    const role = config[name].access.find((one, index) => holds(document, one, index));
    for (const field in role?.fields) delete document[field];
    return role;
  });
}

function maskedByKeys(read, documents, keys) {
  const sets = keys.map((list) => list && setOf(list));
  return masked(read, documents, (document, { localField }, index) => sets[index].has(String(document[localField])));
}

const eachRelation = ({ config, name }, action) =>
  Promise.all(config[name].access.map(({ collection }) => collection && action(collection)));

async function answer({ gives }, page, count) {
  if (gives === "page and total") return Promise.all([page(), count()]);
  return gives === "count" ? count() : page();
}

/** Fetches the keys, all relations at once, and then the documents by `$in`. */
export async function keysFirst(read) {
  const { db, config, name, user, query } = read;
  const { filter = {}, sort, skip, limit } = query;
  const named = ({ localField }) => filter[localField] && (filter[localField].$in ?? [filter[localField]]);
  const keys = await eachRelation(read, (relation) => heldKeys(read, relation, named(relation)));
  const branches = config[name].access.map((role, index) => ({
    ...forUser(role.filter, user),
    ...(keys[index] && { [role.collection.localField]: { $in: keys[index] } }),
  }));
  const possible = branches.filter((_, index) => keys[index]?.length !== 0);
  const visible = { $and: [filter, { $or: possible }] };
  const page = async () => {
    const documents = await db.collection(name).find(visible, { sort, skip, limit }).toArray();
    return branches.length === 1 ? documents : maskedByKeys(read, documents, keys);
  };
  if (possible.length > 0) return answer(query, page, () => db.collection(name).countDocuments(visible));
  return answer(
    query,
    () => [],
    () => 0,
  );
}

/** Fetches a batch, asks once about its keys, and goes on with a larger one until the page is full. */
export function documentsFirst(read, maxTimeMS) {
  const { db, config, name, user, query } = read;
  const { sort, skip = 0, limit } = query;
  const roles = config[name].access;
  const filter = { ...query.filter, ...(roles.length === 1 && forUser(roles[0].filter, user)) };
  const deadline = performance.now() + maxTimeMS;
  async function visible(options) {
    if (performance.now() > deadline) throw Object.assign(new Error("too slow"), { code: TIME_LIMIT_EXPIRED });
    const batch = await db
      .collection(name)
      .find(filter, { ...options, ...ALL_AT_ONCE, maxTimeMS })
      .toArray();
    const keysOf = ({ localField }) => distinct(batch.map((document) => document[localField]));
    const keys = batch.length === 0 ? [] : await eachRelation(read, (one) => heldKeys(read, one, keysOf(one)));
    return [maskedByKeys(read, batch, keys), batch.length];
  }
  async function scan(wanted, options) {
    let [found, passed] = [[], 0];
    const first = Number.isFinite(wanted) ? Math.max(SMALLEST_BATCH, 2.5 * wanted) : 1000;
    for (let size = first; found.length < wanted; size = Math.min(size * BATCH_GROWTH, 20_000)) {
      const [documents, fetched] = await visible({ ...options, skip: passed, limit: size });
      [found, passed] = [found.concat(documents), passed + fetched];
      if (fetched < size) break;
    }
    return found;
  }
  const page = async () => (await scan(skip + (limit ?? Infinity), { sort })).slice(skip, limit && skip + limit);
  return answer(query, page, async () => (await scan(Infinity, { projection: { projectID: 1 } })).length);
}

/** The usual pipeline: a `$lookup` for each document and relation. */
export function lookupPerDocument(read, maxTimeMS) {
  const { db, config, name, user, query } = read;
  const { filter = {}, sort, skip, limit } = query;
  const roles = config[name].access;
  const lookup = (relation, as) => {
    const hop = nextHop(config, relation);
    const test = hop ? [lookup(hop, "via"), { $match: { via: { $ne: [] } } }] : [];
    const own = relation.targetFilter ? [{ $match: forUser(relation.targetFilter, user) }] : [];
    const pipeline = [...own, ...test, { $limit: 1 }, { $project: { _id: 1 } }];
    const { target: from, localField } = relation;
    return { $lookup: { from, localField, foreignField: targetPath(relation), pipeline, as } };
  };
  const branch = (role, index) => ({
    ...forUser(role.filter, user),
    ...(role.collection && { [`via.${index}r`]: { $ne: [] } }),
  });
  const visible = [
    ...roles.map(({ collection }, index) => collection && lookup(collection, `via.${index}r`)),
    { $match: { $or: roles.map(branch) } },
  ];
  const run = (...stages) =>
    db
      .collection(name)
      .aggregate([{ $match: filter }, ...stages.filter(Boolean)], { maxTimeMS })
      .toArray();
  const page = async () => {
    const documents = await run(
      sort && { $sort: sort },
      ...visible,
      skip && { $skip: skip },
      limit && { $limit: limit },
    );
    const isRelated = (document, _, index) => document.via[`${index}r`].length > 0;
    return masked(read, documents, isRelated).map(({ via: _, ...document }) => document);
  };
  return answer(query, page, async () => (await run(...visible, { $count: "n" }))[0]?.n ?? 0);
}
