// Files in teams and in a tree of folders: first pages under nested masks, a key of two fields, united roles and a tree.
import { fill, numbered, userId } from "./data.mjs";
import { ourWays, PAGE } from "./reads.mjs";
import { TIME_LIMIT_EXPIRED } from "./rivals.mjs";

const [fileId, folderId] = ["f0", "f1"].map(numbered);
const [FILES, FOLDERS, TENANTS, TEAMS, AUTHORS] = [200_000, 100_000, 50, 20, 1009];
/** This many children for each folder make the tree ten deep. */
const BRANCHING = 3.46;
const STRIDE = 7919;
const ALL_AT_ONCE = { batchSize: 1e6 };

/** By user: the number of the one folder that names them. */
const HOLDERS = { "holds the root": 0, "holds a branch": 100, "holds a leaf": FOLDERS - 1 };
/** By user: how many teams they are in. That is also their number. */
const MEMBERS = { "3 teams": 3, "200 teams": 200 };

const teamOf = (index) => ({ tenant: `tenant ${index % TENANTS}`, team: Math.floor(index / TENANTS) % TEAMS });
const folder = (index) => ({
  _id: folderId(index),
  parentID: index === 0 ? null : folderId(Math.floor((index - 1) / BRANCHING)),
  readers: [userId(index)],
  name: `folder ${index}`,
});
const file = (index) => ({
  _id: fileId(index),
  // The last folder has enough for a page.
  folderID: folderId(index % 4000 === 0 ? FOLDERS - 1 : (index * STRIDE) % FOLDERS),
  ...teamOf(index * STRIDE),
  authorID: userId(index % AUTHORS),
  createdAt: new Date(1.7e12 + index * 1000),
  profile: { avatar: "avatar.png", phone: "555 0100" },
  members: ["a", "b", "c"].map((name) => ({ name, email: `${name}@example.com` })),
  cost: index % 100,
  notes: "n".repeat(160),
});
const memberships = [
  ...Object.values(MEMBERS).flatMap((count) => Array.from({ length: count }, (_, index) => [count, index * 37])),
  ...Array.from({ length: 5000 }, (_, index) => [1000 + index, index]),
].map(([user, team]) => ({ userID: userId(user), ...teamOf(team) }));

export const fileWorkload = {
  async load(db) {
    await fill(db.collection("folders"), FOLDERS, folder, [{ readers: 1, _id: 1 }, { parentID: 1 }]);
    await fill(db.collection("members"), memberships.length, (index) => memberships[index], [
      { userID: 1 },
      { tenant: 1, team: 1 },
    ]);
    const byDate = [{}, { folderID: 1 }, { tenant: 1 }, { tenant: 1, team: 1 }, { authorID: 1 }];
    await fill(
      db.collection("files"),
      FILES,
      file,
      byDate.map((key) => ({ ...key, createdAt: -1 })),
    );
  },
};

const KEY = ["tenant", "team"];
const inTeam = { target: "members", targetFilter: { userID: "%%user.id" }, targetField: KEY, localField: KEY };
const inFolder = {
  target: "folders",
  targetFilter: { readers: "%%user.id" },
  targetField: "_id",
  localField: "folderID",
};

const page = (db, filter, options) =>
  db
    .collection("files")
    .find(filter, { ...PAGE, ...options })
    .toArray();
const all = (db, name, filter, projection) =>
  db
    .collection(name)
    .find(filter, { projection, ...ALL_AT_ONCE })
    .toArray();
const run = (db, name, stages, maxTimeMS) =>
  db
    .collection(name)
    .aggregate(stages, { maxTimeMS, ...ALL_AT_ONCE })
    .toArray();
const teamsOf = (db, userID) => all(db, "members", { userID }, { _id: 0, tenant: 1, team: 1 });
const nameOf = ({ tenant, team }) => `${tenant}/${team}`;

/** Fetches ever larger batches, until `visibleAmong` has filled the page. */
async function documentsFirst(db, maxTimeMS, visibleAmong) {
  const [found, deadline] = [[], performance.now() + maxTimeMS];
  for (let [skip, limit] = [0, PAGE.limit]; found.length < PAGE.limit && skip < FILES; skip += limit, limit *= 4) {
    if (performance.now() > deadline) throw Object.assign(new Error("too slow"), { code: TIME_LIMIT_EXPIRED });
    found.push(...(await visibleAmong(await page(db, {}, { skip, limit, maxTimeMS, ...ALL_AT_ONCE }))));
  }
  return found.slice(0, PAGE.limit);
}

/** One pipeline, with a lookup into `via` for each document. */
const perDocument = (db, lookup, test, maxTimeMS) =>
  run(
    db,
    "files",
    [{ $sort: PAGE.sort }, lookup, { $match: test }, { $limit: PAGE.limit }, { $unset: "via" }],
    maxTimeMS,
  );

function nestedMasks(db) {
  const hidden = { "profile.phone": 0, "members.email": 0 };
  const filter = { tenant: "tenant 7" };
  const deleting = async () =>
    (await page(db, filter)).map((one) => {
      delete one.profile.phone;
      for (const member of one.members) delete member.email;
      return one;
    });
  return {
    rules: { access: [{ role: "member", filter: { tenant: "%%user.id" }, fields: hidden }] },
    user: filter.tenant,
    rivals: { "a projection": () => page(db, filter, { projection: hidden }), "deleting in the application": deleting },
  };
}

function twoFieldKey(db, user) {
  const pipeline = [{ $match: { userID: user, $expr: { $eq: ["$team", "$$team"] } } }, { $limit: 1 }];
  const lookup = {
    from: "members",
    localField: "tenant",
    foreignField: "tenant",
    let: { team: "$team" },
    pipeline,
    as: "via",
  };
  return {
    rules: { access: [{ role: "member", collection: inTeam }] },
    user,
    rivals: {
      "keys first": async () => page(db, { $or: await teamsOf(db, user) }),
      async "documents first"(limit) {
        const teams = teamsOf(db, user).then((found) => new Set(found.map(nameOf)));
        return documentsFirst(db, limit, (batch) => teams.then((held) => batch.filter((one) => held.has(nameOf(one)))));
      },
      $lookup: (limit) => perDocument(db, { $lookup: lookup }, { via: { $ne: [] } }, limit),
    },
  };
}

function unitedRoles(db, user) {
  const access = [
    { role: "author", filter: { authorID: "%%user.id" }, fields: { cost: 0 } },
    { role: "member", collection: inTeam, fields: { notes: 0 } },
    { role: "reader", collection: inFolder, fields: { cost: 0, notes: 0, members: 0 } },
  ];
  async function keys() {
    const [teams, folders] = await Promise.all([teamsOf(db, user), all(db, "folders", { readers: user }, { _id: 1 })]);
    const [names, ids] = [new Set(teams.map(nameOf)), new Set(folders.map(({ _id }) => String(_id)))];
    const shown = (one) => {
      const [isAuthor, isMember] = [one.authorID.equals(user), names.has(nameOf(one))];
      if (!isMember) delete one.cost;
      if (!isAuthor) delete one.notes;
      if (!isAuthor && !isMember) delete one.members;
      return isAuthor || isMember || ids.has(String(one.folderID));
    };
    return { shown, $or: [{ authorID: user }, ...teams, { folderID: { $in: folders.map(({ _id }) => _id) } }] };
  }
  return {
    rules: { combine: "union", access },
    user,
    rivals: {
      async "keys first"() {
        const { shown, $or } = await keys();
        return (await page(db, { $or })).filter(shown);
      },
      "documents first"(limit) {
        const held = keys();
        return documentsFirst(db, limit, async (batch) => batch.filter((await held).shown));
      },
    },
  };
}

function tree(db, user) {
  const follow = (startWith, connectFromField, connectToField) => ({
    $graphLookup: { from: "folders", startWith, connectFromField, connectToField, as: "via" },
  });
  const inFolders = (ids) => page(db, { folderID: { $in: ids } });
  async function byLevels() {
    const ids = [];
    for (let filter = { readers: user }; ;) {
      const level = (await all(db, "folders", filter, { _id: 1 })).map(({ _id }) => _id);
      if (level.length === 0) return inFolders(ids.flat());
      ids.push(level);
      filter = { parentID: { $in: level } };
    }
  }
  async function descending(limit) {
    const down = [follow("$_id", "_id", "parentID"), { $project: { below: "$via._id" } }];
    const found = await run(db, "folders", [{ $match: { readers: user } }, ...down], limit);
    return inFolders(found.flatMap(({ _id, below }) => [_id, ...below]));
  }
  /** One search for the ancestors of a whole batch. */
  async function held(batch) {
    const start = [...new Set(batch.map(({ folderID }) => folderID))];
    const found = await run(db, "folders", [
      { $limit: 1 },
      follow(start, "parentID", "_id"),
      { $unwind: "$via" },
      { $replaceWith: "$via" },
    ]);
    const byId = new Map(found.map((one) => [String(one._id), one]));
    const holds = (one) =>
      one !== undefined && (one.readers.some((id) => id.equals(user)) || holds(byId.get(String(one.parentID))));
    return batch.filter(({ folderID }) => holds(byId.get(String(folderID))));
  }
  return {
    rules: { access: [{ role: "reader", collection: { ...inFolder, parentField: "parentID" } }] },
    user,
    rivals: {
      "keys first, by levels": byLevels,
      "documents first": (limit) => documentsFirst(db, limit, held),
      "keys first, by $graphLookup": descending,
      "$graphLookup for each document": (limit) =>
        perDocument(db, follow("$folderID", "parentID", "_id"), { "via.readers": user }, limit),
    },
  };
}

export function fileCases(compile, db) {
  const each = (roles, users, make) =>
    Object.entries(users).map(([user, number]) => [roles, user, make(db, userId(number))]);
  return [
    ["nested masks", "one tenant", nestedMasks(db)],
    ...each("a key of two fields", MEMBERS, twoFieldKey),
    ...each("three united roles", MEMBERS, unitedRoles),
    ...each("a tree", HOLDERS, tree),
  ].map(([roles, label, { rules, user, rivals }]) => ({
    roles,
    user: label,
    query: "first page",
    rivals,
    ours: ourWays(compile, { db, config: { files: rules }, name: "files", user, query: PAGE }),
  }));
}
