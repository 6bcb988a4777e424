// Who can see a document: a project with 2,000 members, among 100,000 users.
import { ObjectId } from "mongodb";
import { compile } from "rolepipe";

const [USERS, MEMBERS, PROJECTS, ADMINS] = [100_000, 2000, 20, 10];
const IDS = {
  ObjectIds: (n) => new ObjectId(n.toString(16).padStart(24, "0")),
  strings: (n) => `user-${(n * 7919).toString(36)}-${n}`,
};

const membership = {
  target: "members",
  targetFilter: { userID: "%%user.id" },
  targetField: "projectID",
  localField: "projectID",
};
const policy = compile({
  tasks: {
    access: [
      { role: "admin", filter: { $$in: ["admin", "%%user.roles"] } },
      { role: "member", collection: membership },
    ],
  },
});
const payload = { "user.id": "_id", "user.roles": "roles" };

async function load(db, idOf) {
  const many = (length, make) => Array.from({ length }, (_, n) => make(n));
  const data = {
    users: many(USERS, (n) => ({
      _id: idOf(n),
      name: `User ${n}`,
      email: `${n}@example.com`,
      roles: [n < ADMINS ? "admin" : "staff"],
    })),
    members: many(MEMBERS * PROJECTS, (n) => ({ projectID: n % PROJECTS, userID: idOf((n * 37) % USERS) })),
    tasks: [{ _id: 1, projectID: 3, title: "a task" }],
  };
  for (const [name, documents] of Object.entries(data)) {
    await db
      .collection(name)
      .drop()
      .catch(() => {});
    await db.collection(name).insertMany(documents);
  }
  for (const { collection, key } of policy.indexes()) await db.collection(collection).createIndex(key);
  await db.collection("users").createIndex({ roles: 1 });
}

/** Across a network, asking for each payload would take minutes. */
export async function* askingCases(db, isDistant) {
  const [tasks, members, users] = ["tasks", "members", "users"].map((name) => db.collection(name));
  const byHand = async () => {
    const { projectID } = await tasks.findOne({ _id: 1 }, { projection: { projectID: 1 } });
    return { $or: [{ roles: "admin" }, { _id: { $in: await members.distinct("userID", { projectID }) } }] };
  };
  const uses = {
    "all of them": (filter) => users.find(filter).sort({ _id: 1 }).toArray(),
    "a page of 50": (filter) => users.find(filter).sort({ name: 1 }).limit(50).toArray(),
    "their number": (filter) => users.countDocuments(filter),
  };
  for (const [kind, idOf] of Object.entries(IDS)) {
    await load(db, idOf);
    for (const [query, use] of Object.entries(uses)) {
      const ours = { guarded: async () => use(await policy.whoCan(db, "tasks", 1, { payload })) };
      yield {
        roles: `\`whoCan\`, ${kind}`,
        query,
        ours,
        rivals: { "members first": async () => use(await byHand()) },
        target: 2,
      };
    }
    if (isDistant) continue;
    const payloads = Array.from({ length: 2000 }, (_, n) => ({
      user: { id: idOf(((n * 10 + 3) * 37) % USERS), roles: [] },
    }));
    const forEach = async () => {
      const roles = [];
      for (const one of payloads) roles.push((await policy.guard(db, one).collection("tasks").explainAccess(1)).role);
      return roles;
    };
    const ours = {
      guarded: async () => (await policy.audience(db, "tasks", 1, payloads)).map((one) => one?.role ?? null),
    };
    yield {
      roles: `\`audience\`, ${kind}`,
      query: "2,000 payloads",
      ours,
      rivals: { "asking for each": forEach },
      target: 0.1,
    };
  }
}
