// Everyday requests of one user: under a plain local role, and under two hops beside the same call with no check.
import { ObjectId } from "mongodb";
import { AccessPermissions, compile } from "rolepipe";
import { fill, numbered } from "./data.mjs";
import { PAGE } from "./reads.mjs";
import { TENANT_CONFIG, TENANT_USERS } from "./tenants.mjs";

const [TICKETS, TENANTS] = [100_000, 200];
const ticketId = numbered("a1");
const MANY_ROUNDS = { warmUps: 300, mostRounds: 1001 };
const change = { $inc: { views: 1 } };
const modified = ({ modifiedCount }) => modifiedCount;

const ticket = (index) => ({
  _id: ticketId(index),
  tenant: `tenant ${index % TENANTS}`,
  state: ["open", "taken", "closed"][index % 3],
  createdAt: new Date(1.7e12 + index * 1000),
  views: 0,
  cost: index % 100,
  notes: "n".repeat(160),
});

/** Gives one of them. */
export async function loadTickets(db) {
  const bare = db.collection("tickets");
  await bare.deleteMany({ createdAt: { $exists: false } });
  await fill(bare, TICKETS, ticket, [
    { tenant: 1, createdAt: -1 },
    { tenant: 1, state: 1 },
  ]);
  return ticket(7);
}

export async function* localCases(db) {
  const [bare, { _id, tenant }, other] = [db.collection("tickets"), await loadTickets(db), ticket(8).tenant];
  for (const [roles, fields] of Object.entries({
    "one tenant": undefined,
    "one tenant, a hidden field": { cost: 0 },
  })) {
    const role = { role: "member", filter: { tenant: "%%user.tenant" }, document: AccessPermissions.ReadWrite, fields };
    const policy = compile({ tickets: { access: [role] } });
    /** `own` is what the hand-written way adds to its filter, and `projection` to its options. */
    const requests = {
      lookup: (to, own, projection) => to.findOne({ _id, ...own }, { projection }),
      page: (to, own, projection) => to.find({ ...own }, { ...PAGE, projection }).toArray(),
      count: (to, own) => to.countDocuments({ state: "open", ...own }),
      distinct: async (to, own) => (await to.distinct("state", { ...own })).sort(),
      insert: async (to) => (await to.insertOne({ _id: new ObjectId(), tenant: other })).acknowledged,
      update: (to, own) => to.updateOne({ _id, ...own }, change).then(modified),
    };
    for (const [query, request] of Object.entries(requests)) {
      const user = { tenant: query === "insert" ? other : tenant };
      const ours = { guarded: () => request(policy.guard(db, { user }).collection("tickets")) };
      yield {
        roles,
        query,
        ours,
        rivals: { "the filter written in": () => request(bare, user, fields) },
        ...MANY_ROUNDS,
      };
    }
  }
}

/** `db` has the tasks. The call without a check reads one of the user's projects, or a task in it. */
export async function* uncheckedCases(db, queriesOf) {
  const access = [{ ...TENANT_CONFIG.tasks.access[0], document: AccessPermissions.ReadWrite }];
  const [policy, bare] = [compile({ ...TENANT_CONFIG, tasks: { access } }), db.collection("tasks")];
  for (const user of ["20 keys", "20,000 keys"]) {
    const { _id, projectID } = await bare.findOne(queriesOf(user)["unique field"].filter);
    const requests = {
      lookup: (to) => to.findOne({ _id }),
      page: (to) => to.find({ projectID }, PAGE).toArray(),
      update: (to) => to.updateOne({ _id }, change).then(modified),
    };
    for (const [query, request] of Object.entries(requests)) {
      const ours = {
        guarded: () => request(policy.guard(db, { user: { id: TENANT_USERS[user] } }).collection("tasks")),
      };
      yield { roles: "two hops", user, query, ours, rivals: { "no check": () => request(bare) }, ...MANY_ROUNDS };
    }
    await bare.updateOne({ _id }, { $unset: { views: 1 } });
  }
}
