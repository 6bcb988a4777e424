// What decisions and report mode cost. A turn is many calls, since a median of single ones would leave the sampled ones out.
import { AccessPermissions, compile } from "rolepipe";
import { loadTickets } from "./local.mjs";
import { PAGE } from "./reads.mjs";

const CALLS = 300;
const access = [{ role: "member", filter: { tenant: "%%user.tenant" }, document: AccessPermissions.ReadWrite }];
const onDecision = () => {};

/** Across a network, only sampling is timed. */
export async function* reportingCases(db, isDistant) {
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
    const common = { query: `${CALLS} of: ${query}`, warmUps: isDistant ? 1 : 10, fewestRounds: isDistant ? 7 : 25 };
    const reported = (sample) => ({
      ...common,
      roles: `report mode at ${sample}`,
      ours: { guarded: under({ onDecision, mode: "report", sample }) },
      rivals: bare,
    });
    yield { ...reported(0.01), target: 1.05 };
    if (isDistant) continue;
    yield { ...reported(1), target: Infinity, warmUps: 2, fewestRounds: 3 };
    const rivals = { "no listener": under({}) };
    yield { ...common, roles: "an empty listener", ours: { guarded: under({ onDecision }) }, rivals, target: 1.03 };
  }
}
