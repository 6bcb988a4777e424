// Joins and chains, with several roles on each side: notes on assets, assets under five relations, and their projects.
import { USERS } from "./assets.mjs";
import { ourWays } from "./reads.mjs";
import { setOf } from "./rivals.mjs";
import { JOINED } from "./roles.mjs";

const ALL_AT_ONCE = { batchSize: 1e6 };
const BY_ID = { $sort: { _id: 1 } };
const NAME = { $project: { name: 1 } };
const [FULL_ROLES, OTHER_ROLES] = JOINED.notes.access.map(({ collection }) => collection.targetRoles);

const ids = (documents) => documents.map(({ _id }) => _id);
const counting = (from, foreignField, ...first) => ({
  $lookup: { from, localField: "_id", foreignField, pipeline: [...first, { $count: "n" }], as: "count" },
});
const withCounts = (documents, countOf) =>
  documents.map(({ _id, name }) => ({ _id, name, count: countOf(_id) ? [{ n: countOf(_id) }] : [] }));

function byHand(db, user) {
  const all = (name, filter, projection, options) =>
    db
      .collection(name)
      .find(filter, { projection, ...ALL_AT_ONCE, ...options })
      .toArray();
  const run = (name, stages) => db.collection(name).aggregate(stages, ALL_AT_ONCE).toArray();
  const organisations = async () => ids(await all("organisations", { members: user }, { _id: 1 }));
  const visibleProjects = async () => ({
    $or: [{ owner: user }, { editors: user }, { organisationID: { $in: await organisations() } }],
  });
  const ofOwner = (field) => ({ $cond: [{ $eq: ["$owner", user] }, field, []] });
  const KEYS = {
    isOwner: { $eq: ["$owner", user] },
    isEditor: { $in: [user, "$editors"] },
    organisationID: 1,
    kept: ofOwner("$ownerAssets"),
    pending: ofOwner("$pendingAssets.id"),
  };

  /** For each of the assets' roles in turn: a filter, and the same as a test. With `assets`, for those alone. */
  async function roles(assets) {
    const mine = organisations();
    const listing = assets && {
      $or: [{ ownerAssets: { $in: ids(assets) } }, { "pendingAssets.id": { $in: ids(assets) } }],
    };
    const filter = assets
      ? { $or: [{ _id: { $in: assets.map(({ projectID }) => projectID) } }, { owner: user, ...listing }] }
      : { $or: [{ owner: user }, { editors: user }, { organisationID: { $in: await mine } }] };
    const [projects, held] = [await all("projects", filter, KEYS), setOf(await mine)];
    const role = (field, keys, uploaderID) => {
      const set = setOf(keys);
      return {
        filter: { [field]: { $in: keys }, ...(uploaderID && { uploaderID }) },
        holds: (asset) => set.has(String(asset[field])) && (!uploaderID || uploaderID.equals(asset.uploaderID)),
      };
    };
    const listed = (field) => projects.flatMap((project) => project[field]);
    const those = (test) => ids(projects.filter(test));
    return Object.entries({
      owner: role(
        "projectID",
        those(({ isOwner }) => isOwner),
      ),
      keeper: role("_id", listed("kept")),
      creator: role(
        "projectID",
        those(({ isEditor }) => isEditor),
        user,
      ),
      approver: role("_id", listed("pending")),
      member: role(
        "projectID",
        those(({ organisationID }) => held.has(String(organisationID))),
      ),
    });
  }
  const visibleAssets = async () => ({ $or: (await roles()).map(([, { filter }]) => filter) });
  async function withRoles(filter) {
    const assets = await all("assets", filter, { projectID: 1, uploaderID: 1, name: 1 }, { sort: { _id: 1 } });
    const known = await roles(assets);
    for (const asset of assets) asset.role = known.find(([, { holds }]) => holds(asset))?.[0];
    return assets.filter(({ role }) => role);
  }
  async function counts(name, field, filter) {
    const groups = await run(name, [{ $match: filter }, { $group: { _id: `$${field}`, n: { $sum: 1 } } }]);
    const found = new Map(groups.map(({ _id, n }) => [String(_id), n]));
    return (id) => found.get(String(id));
  }
  const page = async () => all("projects", await visibleProjects(), NAME.$project, { sort: { _id: 1 }, limit: 20 });

  return {
    projects: {
      async "keys first"() {
        const [projects, assets] = await Promise.all([page(), visibleAssets()]);
        return withCounts(
          projects,
          await counts("assets", "projectID", { projectID: { $in: ids(projects) }, ...assets }),
        );
      },
      async "documents first"() {
        const [projects, found] = [await page(), new Map()];
        for (const { projectID } of await withRoles({ projectID: { $in: ids(projects) } }))
          found.set(String(projectID), (found.get(String(projectID)) ?? 0) + 1);
        return withCounts(projects, (id) => found.get(String(id)));
      },
      async $lookup() {
        const [projects, assets] = await Promise.all([visibleProjects(), visibleAssets()]);
        const join = counting("assets", "projectID", { $match: assets });
        return run("projects", [{ $match: projects }, BY_ID, { $limit: 20 }, NAME, join]);
      },
    },
    // Whoever sees an asset sees its notes.
    assets: (projectID) => ({
      async "documents first"() {
        const assets = await withRoles({ projectID });
        return withCounts(assets, await counts("notes", "assetID", { assetID: { $in: ids(assets) } }));
      },
      $lookup: async () =>
        run("assets", [
          { $match: { projectID, ...(await visibleAssets()) } },
          BY_ID,
          NAME,
          counting("notes", "assetID"),
        ]),
    }),
    notes: (assetID) => ({
      async "documents first"() {
        const [[asset], notes] = await Promise.all([withRoles({ _id: assetID }), all("notes", { assetID })]);
        if (FULL_ROLES.includes(asset?.role)) return notes;
        return OTHER_ROLES.includes(asset?.role) ? notes.map(({ draft: _, ...note }) => note) : [];
      },
    }),
  };
}

export function* chainCases(compile, db, ownedBy) {
  for (const user of ["light", "heavy"]) {
    const [{ project: projectID, asset: assetID }, rivals] = [ownedBy(user), byHand(db, USERS[user])];
    const reads = {
      "20 projects, each with a count of its assets": [
        "projects",
        [BY_ID, { $limit: 20 }, NAME, counting("assets", "projectID")],
        rivals.projects,
      ],
      "100 assets, each with a count of its notes": [
        "assets",
        [{ $match: { projectID } }, BY_ID, NAME, counting("notes", "assetID")],
        rivals.assets(projectID),
      ],
      "the notes of one asset": ["notes", { filter: { assetID } }, rivals.notes(assetID)],
    };
    for (const [label, [name, query, ways]] of Object.entries(reads)) {
      const ours = ourWays(compile, { db, config: JOINED, name, user: USERS[user], query });
      const isOrdered = Array.isArray(query);
      yield { roles: "five relations", user, query: label, ours, rivals: ways, isOrdered, isJoin: true };
    }
  }
}
