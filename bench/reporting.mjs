// What decisions and report mode cost. A turn is many calls, since a median of single ones would leave the sampled ones out.
import { AccessPermissions, compile } from "rolepipe";
import { loadTickets } from "./local.mjs";
import { PAGE } from "./reads.mjs";

const CALLS = 300;
const access = [{ role: "member", filter: { tenant: "%%user.tenant" }, document: AccessPermissions.ReadWrite }];
const onDecision = () => {};

export async function* reportingCases(db) {
  const { _id, tenant } = await loadTickets(db);
  const requests = {
    lookup: (to) => to.findOne({ _id }),
    page: (to) => to.find({ tenant }, PAGE).toArray(),
    update: (to) => to.updateOne({ _id }, { $inc: { views: 1 } }),
  };
  for (const [query, request] of Object.entries(requests)) {
    const many = (collection) => async () => {
      for (let call = 0; call < CALLS; call++) await request(collection());
      return CALLS;
    };
    const under = (options) => {
      const policy = compile({ tickets: { access } }, options);
      return many(() => policy.guard(db, { user: { tenant } }).collection("tickets"));
    };
    const bare = { "no check": many(() => db.collection("tickets")) };
    const common = { query: `${CALLS} of: ${query}`, warmUps: 3, fewestRounds: 15 };
    yield {
      ...common,
      roles: "an empty listener",
      ours: { guarded: under({ onDecision }) },
      rivals: { "no listener": under({}) },
      target: 1.03,
    };
    yield {
      ...common,
      roles: "report mode at 0.01",
      ours: { guarded: under({ onDecision, mode: "report", sample: 0.01 }) },
      rivals: bare,
      target: 1.05,
    };
    yield {
      ...common,
      roles: "report mode at 1",
      ours: { guarded: under({ onDecision, mode: "report" }) },
      rivals: bare,
      target: Infinity,
      fewestRounds: 3,
    };
  }
}
