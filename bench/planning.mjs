// The cost of `pipeline()` itself, without a server.
import { AbilityBuilder, createMongoAbility } from "@casl/ability";
import { accessibleBy } from "@casl/mongoose";
import { compile } from "rolepipe";
import { median } from "./race.mjs";
import { owner } from "./roles.mjs";
import { assetId } from "./assets.mjs";
import { userId } from "./data.mjs";

const users = Array.from({ length: 1000 }, (_, index) => userId(index));
/** Of a pipeline, to weigh it. */
const COPIES = 20;
const byId = { filter: { _id: assetId(1) } };

function microseconds(calls, action) {
  const start = performance.now();
  for (let call = 0; call < calls; call++) action(users[call % users.length]);
  return ((performance.now() - start) * 1000) / calls;
}

function casl(id) {
  const { can, build } = new AbilityBuilder(createMongoAbility);
  can("read", "Asset", { uploaderID: id });
  can("read", "Asset", { editors: id });
  can("read", "Asset", { isPublic: true });
  return accessibleBy(build(), "read").ofType("Asset");
}

export function againstCasl() {
  const policy = compile({ assets: { access: [owner] } });
  return Object.entries({ "by `_id`": byId, "a page": { sort: { createdAt: -1 }, limit: 20 } }).map(([query, find]) => {
    const rolepipe = (id) => policy.pipeline("assets", { user: { id } }, find);
    const rounds = Array.from({ length: 15 }, () => [microseconds(20_000, rolepipe), microseconds(20_000, casl)]);
    const [ours, theirs] = [0, 1].map((side) => median(rounds.map((round) => round[side])));
    return { query, ours, theirs };
  });
}

/** Memory in MB after each quarter of a million calls. Every user differs, and one query in ten is new. */
export function memory() {
  const policy = compile({ assets: { access: [owner] } });
  return Array.from({ length: 4 }, (_, quarter) => {
    for (let call = quarter * 250_000; call < (quarter + 1) * 250_000; call++) {
      policy.pipeline("assets", { user: { id: `user ${call}` } }, call % 10 ? byId : { skip: call });
    }
    globalThis.gc();
    const { heapUsed, rss } = process.memoryUsage();
    return { calls: (quarter + 1) * 250_000, heap: heapUsed / 1e6, resident: rss / 1e6 };
  });
}

/** Time and size of a plan that is not remembered, as the input grows. */
export function scaling() {
  const measure = (input, config, payload, query) => {
    const policy = compile(config);
    const plan = () => policy.pipeline("assets", payload, query);
    const [compiling, planning] = [() => compile(config), plan].map(
      (action) => median([1, 2, 3, 4, 5].map(() => microseconds(3, action))) / 1000,
    );
    const kept = Array.from({ length: COPIES }, plan);
    const heap = () => (globalThis.gc(), process.memoryUsage().heapUsed);
    const withCopies = heap();
    kept.length = 0;
    return { input, compiling, planning, kilobytes: (withCopies - heap()) / 1000 / COPIES };
  };
  const role = (_, index) => ({
    role: `role${index}`,
    ...(index % 2
      ? { filter: { [`team${index}`]: "%%id" } }
      : { collection: { ...owner.collection, targetFilter: { [`member${index}`]: "%%id" } } }),
    fields: { [`field${index}`]: 0 },
  });
  const listed = { assets: { access: [{ role: "member", filter: { team: { $in: "%%teams" } } }] } };
  const page = [{ $sort: { createdAt: -1 } }, { $limit: 20 }];
  return [
    ...[10, 100].map((length) =>
      measure(`${length} roles`, { assets: { access: Array.from({ length }, role) } }, { id: 1 }, page),
    ),
    ...[1000, 100_000].map((length) =>
      measure(
        `${length.toLocaleString("en")} values in \`$in\``,
        listed,
        { teams: Array.from({ length }, (_, index) => index) },
        page,
      ),
    ),
  ];
}
