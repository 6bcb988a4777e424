// First pages under maps, `$$DOC`, `absent` and a tree with `targetRoles`: the recipes of the manual, on 200,000 documents each.
import { compile } from "rolepipe";
import { recipe } from "../__test__/support/recipes.mjs";

const [DOCUMENTS, USERS, ROOMS, FOLDERS, PAGE] = [200_000, 5000, 1000, 20_000, 50];
const many = (length, make) => Array.from({ length }, (_, n) => make(n));
const userOf = (n) => `user${n % USERS}`;
const text = "A line of text, about as long as a message in a chat tends to be. ".repeat(2);
/** Room 0 has a quarter of all messages. */
const roomOf = (n) => (n % 4 ? 1 + ((n * 7) % (ROOMS - 1)) : 0);
const ROOMS_OF = { few: 5, many: 200 };
const BLOCKERS_OF = { few: 5, many: 1000 };

const login = (n) => ({ token: `secret-${n}`.repeat(4), name: userOf(n), linkedAt: new Date(n) });
const data = () => ({
  accounts: many(DOCUMENTS, (_id) => ({ _id, org: _id % 100, logins: { github: login(_id), google: login(_id) } })),
  pages: many(DOCUMENTS, (_id) => {
    const each = (value) => Object.fromEntries(many(4, (n) => [userOf(_id * 3 + n * 1201), value]));
    return { _id, title: text, acl: each("write"), drafts: each(text) };
  }),
  messages: many(DOCUMENTS, (_id) => ({ _id, roomID: roomOf(_id), postedAt: new Date(_id * 1000), text })),
  members: [
    ...many(20_000, (n) => ({ userID: userOf(n), roomID: n % ROOMS, joinedAt: new Date(0) })),
    ...Object.entries(ROOMS_OF).flatMap(([userID, count]) =>
      many(count, (roomID) => ({ userID, roomID, joinedAt: new Date((DOCUMENTS * 0.9 - roomID * 500) * 1000) })),
    ),
  ],
  posts: many(DOCUMENTS, (_id) => ({ _id, author: userOf(_id * 7), text })),
  blocks: [
    ...many(20_000, (n) => ({ by: userOf(n * 3), blocked: userOf(n) })),
    ...Object.entries(BLOCKERS_OF).flatMap(([blocked, count]) => many(count, (n) => ({ by: userOf(n * 5), blocked }))),
  ],
  groups: many(1000, (_id) => ({ _id, members: [userOf(_id), ...(_id % 400 === 77 ? ["few"] : [])] })),
  folders: many(FOLDERS, (_id) => ({
    _id,
    parentID: _id < 100 ? null : (_id / 5) | 0,
    groupIDs: _id < 1000 ? [_id] : [],
  })),
  files: many(DOCUMENTS, (_id) => ({ _id, folderID: (_id * 13) % FOLDERS, name: text })),
});

const accounts = { role: "admin", filter: { org: "%%user.org" }, fields: { "logins.*.token": 0 } };
const POLICIES = {
  accounts: compile({ accounts: { access: [accounts] } }, { strict: true }),
  pages: recipe("Maps"),
  messages: recipe("History since I joined"),
  posts: recipe("Not from someone who blocked me"),
  files: recipe("A folder tree shared with groups"),
};
/** What the app's own sorts need. */
const SORTED = [
  ["accounts", { org: 1, _id: 1 }],
  ["messages", { postedAt: 1 }],
  ["files", { folderID: 1, _id: 1 }],
];

export const ruleWorkload = {
  async load(db) {
    if (await db.collection("files").findOne()) return;
    for (const [name, documents] of Object.entries(data())) await db.collection(name).insertMany(documents);
    const advised = Object.values(POLICIES).flatMap((policy) => policy.indexes());
    for (const [name, key] of [...advised.map(({ collection, key }) => [collection, key]), ...SORTED])
      await db.collection(name).createIndex(key);
  },
};

export function* ruleCases(db) {
  const all = (name, filter, projection) => db.collection(name).find(filter, { projection }).toArray();
  function pageOf(name, roles, id, query, { filter = {}, sort }, rivalsOf) {
    const [policy, payload, asked] = [POLICIES[name], { user: { id, org: 7 } }, { sort, limit: PAGE }];
    const page = (own, maxTimeMS) =>
      db
        .collection(name)
        .find({ ...filter, ...own }, { ...asked, maxTimeMS })
        .toArray();
    const ours = {
      guarded: () => policy.guard(db, payload).collection(name).find(filter, asked).toArray(),
      pipeline: () =>
        db
          .collection(name)
          .aggregate(policy.pipeline(name, payload, { filter, ...asked }))
          .toArray(),
    };
    return { roles, query, ours, rivals: rivalsOf(page, id, asked) };
  }
  const newest = { sort: { _id: -1 } };

  yield pageOf("accounts", "`logins.*.token`", "few", "first page", newest, (page) => ({
    async "removing in JavaScript"() {
      const found = await page({ org: 7 });
      for (const { logins } of found) for (const one of Object.values(logins)) delete one.token;
      return found;
    },
  }));
  yield pageOf("pages", "`acl.{%%user.id}`", userOf(7), "first page", newest, (page, id) => ({
    "removing in JavaScript": async () =>
      (await page({ [`acl.${id}`]: { $in: ["read", "write"] } })).map((one) => ({
        ...one,
        drafts: { [id]: one.drafts[id] },
      })),
  }));

  const since = ({ roomID, joinedAt }) => ({ roomID, postedAt: { $gte: joinedAt } });
  for (const [query, postedAt] of [
    ["a room's newest", -1],
    ["a room's oldest", 1],
  ]) {
    yield pageOf(
      "messages",
      "since I joined",
      "many",
      query,
      { filter: { roomID: 0 }, sort: { postedAt } },
      (page, userID, { sort }) => ({
        "membership first": async () => page(since(await db.collection("members").findOne({ userID, roomID: 0 }))),
        "one pipeline"() {
          const $expr = { $gte: ["$postedAt", "$$joinedAt"] };
          const pipeline = [{ $match: { roomID: 0, $expr } }, { $sort: sort }, { $limit: PAGE }];
          const $lookup = { from: "messages", let: { joinedAt: "$joinedAt" }, pipeline, as: "page" };
          const stages = [
            { $match: { userID, roomID: 0 } },
            { $lookup },
            { $unwind: "$page" },
            { $replaceWith: "$page" },
          ];
          return db.collection("members").aggregate(stages).toArray();
        },
      }),
    );
  }
  for (const [id, count] of Object.entries(ROOMS_OF)) {
    yield pageOf(
      "messages",
      "since I joined",
      id,
      `newest of ${count} rooms`,
      { sort: { postedAt: -1 } },
      (page, userID) => ({
        "memberships first": async () => page({ $or: (await all("members", { userID })).map(since) }),
      }),
    );
  }

  for (const [id, count] of Object.entries(BLOCKERS_OF)) {
    yield pageOf("posts", "not blocked", id, `${count} blockers`, newest, (page, blocked) => ({
      "blockers first": async () =>
        page({ author: { $nin: [null, ...(await db.collection("blocks").distinct("by", { blocked }))] } }),
      async "posts first"() {
        const batch = await db
          .collection("posts")
          .find({}, { ...newest, limit: 2 * PAGE })
          .toArray();
        const by = { $in: batch.map(({ author }) => author) };
        const blockers = new Set(await db.collection("blocks").distinct("by", { blocked, by }));
        return batch.filter(({ author }) => !blockers.has(author)).slice(0, PAGE);
      },
    }));
  }

  yield pageOf("files", "a tree shared with groups", "few", "first page", newest, (page, members) => {
    const shared = async () => ({ groupIDs: { $in: await db.collection("groups").distinct("_id", { members }) } });
    return {
      async "by levels"() {
        const ids = [];
        for (let filter = await shared(); ;) {
          const level = (await all("folders", filter, { _id: 1 })).map(({ _id }) => _id);
          if (level.length === 0) return page({ folderID: { $in: ids } });
          ids.push(...level);
          filter = { parentID: { $in: level } };
        }
      },
      async "by $graphLookup"() {
        const $graphLookup = {
          from: "folders",
          startWith: "$_id",
          connectFromField: "_id",
          connectToField: "parentID",
          as: "via",
        };
        const stages = [{ $match: await shared() }, { $graphLookup }, { $project: { below: "$via._id" } }];
        const found = await db.collection("folders").aggregate(stages).toArray();
        return page({ folderID: { $in: found.flatMap(({ _id, below }) => [_id, ...below]) } });
      },
    };
  });
}
