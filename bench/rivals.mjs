// The same reads without rolepipe, for the roles of roles.mjs.

const targetPath = ({ targetFieldArrayPath, targetField }) =>
  [targetFieldArrayPath, targetField].filter(Boolean).join(".");
const forUser = (filter, user) => Object.fromEntries(Object.keys(filter ?? {}).map((field) => [field, user]));

export async function fetchIds(collection, filter) {
  return (await collection.find(filter, { projection: { _id: 1 }, batchSize: 1e6 }).toArray()).map(({ _id }) => _id);
}

/** The user's keys under one relation, narrowed to `only` where the query names its key. */
async function fetchKeys(db, relation, user, only) {
  const [projects, path] = [db.collection("projects"), targetPath(relation)];
  const filter = { ...forUser(relation.targetFilter, user), ...(only && { [path]: only }) };
  if (only) return (await projects.findOne(filter, { projection: { _id: 1 } })) ? [only] : [];
  if (path === "_id") return fetchIds(projects, filter);
  const found = await projects.find(filter, { projection: { _id: 0, keys: `$${path}` }, batchSize: 1e6 }).toArray();
  return found.flatMap(({ keys }) => keys);
}

/** Removes, in the application, what each document's first role hides. */
function masked(documents, roles, holds) {
  return documents.filter((document) => {
    const role = roles.find((one, index) => holds(document, one, index));
    for (const field in role?.fields) delete document[field];
    return role;
  });
}

const passesFilter = (document, role, user) => !role.filter || document.uploaderID.equals(user);

/** Fetches the keys, all relations at once, and then the documents by `$in`. One document is fetched first. */
export async function byHand(db, roles, user, { filter = {}, ...options }) {
  const assets = db.collection("assets");
  const pinned = filter._id && (await assets.findOne(filter));
  const keys = await Promise.all(
    roles.map(
      ({ collection }) => collection && fetchKeys(db, collection, user, (pinned ?? filter)[collection.localField]),
    ),
  );
  const branches = roles.map((role, index) => ({
    ...forUser(role.filter, user),
    ...(keys[index] && { [role.collection.localField]: { $in: keys[index] } }),
  }));
  const possible = branches.filter((_, index) => keys[index]?.length !== 0);
  if (possible.length === 0) return [];
  const documents = pinned ? [pinned] : await assets.find({ $and: [filter, { $or: possible }] }, options).toArray();
  if (!pinned && roles.length === 1) return documents;
  const sets = keys.map((list) => list && new Set(list.map(String)));
  return masked(
    documents,
    roles,
    (document, role, index) =>
      passesFilter(document, role, user) && (sets[index]?.has(String(document[role.collection.localField])) ?? true),
  );
}

/** The usual pipeline: a `$lookup` for each document and relation. */
export async function lookupPerDocument(db, roles, user, { filter = {}, sort, skip, limit }, maxTimeMS) {
  const lookup = ({ collection: relation }, index) => {
    const pipeline = [{ $match: forUser(relation?.targetFilter, user) }, { $limit: 1 }, { $project: { _id: 1 } }];
    return (
      relation && {
        $lookup: {
          from: "projects",
          localField: relation.localField,
          foreignField: targetPath(relation),
          pipeline,
          as: `via.${index}r`,
        },
      }
    );
  };
  const branch = (role, index) => ({
    ...forUser(role.filter, user),
    ...(role.collection && { [`via.${index}r`]: { $ne: [] } }),
  });
  const stages = [
    { $match: filter },
    sort && { $sort: sort },
    ...roles.map(lookup),
    { $match: { $or: roles.map(branch) } },
    skip && { $skip: skip },
    limit && { $limit: limit },
  ];
  const documents = await db.collection("assets").aggregate(stages.filter(Boolean), { maxTimeMS }).toArray();
  const holds = (document, role, index) =>
    passesFilter(document, role, user) && document.via[`${index}r`]?.length !== 0;
  return masked(documents, roles, holds).map(({ via: _, ...document }) => document);
}
