// The data of an app with organisations, projects, assets and notes, and random policies and queries of the kinds that such an app has.

/** Ann is in one organisation of 40. Ben is in a third of them, and owns many projects besides. */
export const USERS = ["ann", "ben"];
const [ORGANISATIONS, PROJECTS, ASSETS, NOTES] = [40, 1200, 12_000, 24_000];

const times = (length, make) => Array.from({ length }, (_, index) => make(index));
const someone = (index, annEvery, benEvery) =>
  index % annEvery === 1 ? "ann" : index % benEvery === 0 ? "ben" : `user ${index % 97}`;

export const data = () => ({
  organisations: times(ORGANISATIONS, (_id) => ({ _id, name: `${_id}`, at: _id })),
  members: times(ORGANISATIONS * 5, (_id) => ({
    _id,
    organisationID: _id % ORGANISATIONS,
    userID: _id < ORGANISATIONS ? someone(_id, ORGANISATIONS, 3) : `user ${_id}`,
  })),
  projects: times(PROJECTS, (_id) => ({
    _id,
    organisationID: _id % ORGANISATIONS,
    by: someone(_id, 200, 4),
    editors: [someone(_id + 7, 300, 10)],
    sharedAssets: times(5, (index) => (_id * 11 + index * 977) % ASSETS),
    name: `${_id}`,
    at: _id,
    cost: 1,
  })),
  assets: times(ASSETS, (_id) => ({
    _id,
    projectID: _id % PROJECTS,
    by: someone(_id + 3, 501, 13),
    name: `${_id}`,
    at: _id,
    cost: 1,
  })),
  notes: times(NOTES, (_id) => ({
    _id,
    assetID: (_id * 7) % (ASSETS / 4),
    by: someone(_id + 5, 701, 17),
    name: `${_id}`,
    at: _id,
    cost: 1,
  })),
});

/** Each collection's parent, and the field that names it. */
const PARENTS = {
  projects: ["organisations", "organisationID"],
  assets: ["projects", "projectID"],
  notes: ["assets", "assetID"],
};
const CHILDREN = { projects: "assets", assets: "notes" };
const SIZES = { organisations: ORGANISATIONS, projects: PROJECTS, assets: ASSETS, notes: NOTES };

/** Those that the queries would need on the bare driver, by collection. */
export const QUERY_INDEXES = Object.entries(PARENTS).flatMap(([collection, [, field]]) =>
  [{ at: 1 }, { [field]: 1, at: 1 }, { by: 1, at: 1 }, { name: 1 }].map((key) => ({ collection, key })),
);

const USER = "%%user.id";
const onParent = (name, more) => ({
  collection: { target: PARENTS[name][0], targetField: "_id", localField: PARENTS[name][1], ...more },
});
const listedBy = (target, targetField, targetFilter) => ({
  collection: { target, targetFilter, targetField, localField: "_id" },
});
const inOrganisation = { target: "members", targetFilter: { userID: USER }, targetField: "organisationID" };

export function policy(r) {
  const config = {};
  const throughParent = (name) => {
    const names = config[PARENTS[name][0]].access.map(({ role }) => role);
    return onParent(name, { targetRoles: [...new Set([r.pick(names), ...r.some(names)])] });
  };
  const own = { filter: { by: USER } };
  const ways = {
    projects: () => [
      own,
      { filter: { editors: USER } },
      { collection: { ...inOrganisation, localField: "organisationID" } },
      listedBy("assets", "projectID", { by: USER }),
    ],
    assets: () => [
      own,
      onParent("assets", { targetFilter: { by: USER } }),
      { ...own, ...onParent("assets", { targetFilter: { editors: USER } }) },
      listedBy("projects", "sharedAssets", { by: USER }),
      throughParent("assets"),
    ],
    notes: () => [
      own,
      onParent("notes", { targetFilter: { by: USER } }),
      throughParent("notes"),
      throughParent("notes"),
    ],
  };
  for (const [name, make] of Object.entries(ways)) {
    const all = make();
    const chosen = [...new Set([...r.some(all), r.pick(all.slice(1))])];
    const role = (way, index) => ({ role: `role${index}`, ...way, ...(r.chance(0.4) && { fields: { cost: 0 } }) });
    config[name] = { access: chosen.map(role) };
  }
  return config;
}

/** Gives its `kind`, the collection's `name`, and the `stages`. `visible` lists the `_id`s that the user can see there. */
export function query(r, visible) {
  const name = r.pick(Object.keys(PARENTS));
  const [parent, field] = PARENTS[name];
  const id = visible[name].length > 0 && r.chance(0.8) ? r.pick(visible[name]) : r.int(0, SIZES[name] - 1);
  const page = [{ $sort: { at: -1 } }, { $limit: 20 }];
  const ofParent = { $match: { [field]: r.int(0, Math.min(SIZES[parent], ASSETS / 4) - 1) } };
  const join = (from, localField, foreignField, ...pipeline) => ({
    $lookup: { from, localField, foreignField, pipeline, as: "joined" },
  });
  const child = CHILDREN[name];
  const toChildren = (...stages) => child && [...page, join(child, "_id", PARENTS[child][1], ...stages)];
  const kinds = {
    "lookup by _id": [{ $match: { _id: id } }],
    "lookup by name": [{ $match: { name: `${id}` } }],
    "one parent's": [ofParent, { $sort: { at: 1 } }],
    "one parent's page": [ofParent, ...page],
    page,
    total: [{ $count: "n" }],
    "one parent's total": [ofParent, { $count: "n" }],
    "page and total in a $facet": [ofParent, { $facet: { page, total: [{ $count: "n" }] } }],
    "page joined to parents": parent in PARENTS && [...page, join(parent, field, "_id")],
    "page with counts of children": toChildren({ $count: "n" }),
    "page with the newest children": toChildren({ $sort: { at: -1 } }, { $limit: 3 }),
  };
  const [kind, stages] = r.pick(Object.entries(kinds).filter(([, some]) => some));
  return { kind, name, stages };
}
