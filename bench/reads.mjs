// The read cases. Each is `{ roles, user, query, ours, rivals }`.
import { USERS } from "./assets.mjs";
import { documentsFirst, heldKeys, keysFirst, lookupPerDocument } from "./rivals.mjs";
import { owner, ROLE_SETS, TWO_HOPS } from "./roles.mjs";
import { TENANT_CONFIG, TENANT_USERS } from "./tenants.mjs";

export const PAGE = { sort: { createdAt: -1 }, limit: 20 };

/** A read through `pipeline()`, whose own time counts, and through the guarded collection. */
export function ourWays(compile, { db, config, name, user, query }) {
  const [policy, payload] = [compile(config), { user: { id: user } }];
  const run = (asked) =>
    db
      .collection(name)
      .aggregate(policy.pipeline(name, payload, asked))
      .toArray();
  const guarded = () => policy.guard(db, payload).collection(name);
  if (Array.isArray(query)) return { pipeline: () => run(query), guarded: () => guarded().aggregate(query).toArray() };

  const { gives, filter = {}, ...window } = query;
  const [page, count] = [() => guarded().find(filter, window).toArray(), () => guarded().countDocuments(filter)];
  const counting = [{ $count: "n" }];
  if (gives === "count")
    return { pipeline: async () => (await run([{ $match: filter }, ...counting]))[0]?.n ?? 0, guarded: count };
  if (!gives) return { pipeline: () => run(query), guarded: page };
  const facets = { page: [{ $sort: window.sort }, { $limit: window.limit }], total: counting };
  const pipeline = async () => {
    const [found] = await run([{ $match: filter }, { $facet: facets }]);
    return [found.page, found.total[0]?.n ?? 0];
  };
  return { pipeline, guarded: () => Promise.all([page(), count()]) };
}

/** `builds` has the `compile` of this build as `current`, and perhaps another's as `other`. */
function readCase(builds, labels, read, rivals) {
  const { query } = read;
  const other = builds.other && ourWays(builds.other, read);
  return {
    ...labels,
    isJoin: rivals !== undefined,
    isOrdered: Array.isArray(query) || "sort" in query,
    ours: {
      ...ourWays(builds.current, read),
      ...(other && { otherPipeline: other.pipeline, otherGuarded: other.guarded }),
    },
    rivals: rivals ?? {
      "keys first": () => keysFirst(read),
      "documents first": (limit) => documentsFirst(read, limit),
      $lookup: (limit) => lookupPerDocument(read, limit),
    },
  };
}

function* findCases(builds, db, ownedBy) {
  for (const [roles, access] of Object.entries(ROLE_SETS)) {
    for (const [user, id] of Object.entries(USERS)) {
      const own = ownedBy(user);
      const [_id, projectID] =
        roles === "nested in array" ? [own.pendingAsset, own.pendingProject] : [own.asset, own.project];
      const queries = {
        "by _id": { filter: { _id } },
        "one project": { filter: { projectID } },
        "first page": PAGE,
        "deep page": { ...PAGE, skip: roles === "nested in array" && user === "light" ? 80 : 400 },
        everything: {},
        ...(roles === "foreign key" && { count: { gives: "count" } }),
      };
      const read = { db, config: { assets: { access } }, name: "assets", user: id };
      for (const [label, query] of Object.entries(user === "nobody" ? { "first page": PAGE } : queries))
        yield readCase(builds, { roles, user, query: label }, { ...read, query });
    }
  }
}

function* joinCases(builds, db) {
  const config = {
    assets: { access: [owner] },
    projects: { access: [{ role: "owner", filter: { owner: "%%user.id" } }] },
  };
  for (const user of ["light", "heavy"]) {
    const read = { db, config, name: "assets", user: USERS[user] };
    const labels = (query) => ({ roles: "foreign key", user, query });
    const owned = { $match: { owner: read.user } };
    const run = (name, stages) => db.collection(name).aggregate(stages).toArray();

    const page = [{ $sort: PAGE.sort }, { $limit: PAGE.limit }];
    const toProject = (...first) => {
      const pipeline = [...first, { $project: { name: 1 } }];
      return { $lookup: { from: "projects", localField: "projectID", foreignField: "_id", pipeline, as: "project" } };
    };
    const byKeys = async () => ({ $match: { projectID: { $in: await heldKeys(read, owner.collection) } } });
    yield readCase(
      builds,
      labels("page joined to projects"),
      { ...read, query: [...page, toProject()] },
      {
        "keys first": async () => run("assets", [await byKeys(), ...page, toProject(owned)]),
      },
    );

    const toAssets = [
      { $sort: { _id: 1 } },
      { $limit: 10 },
      { $project: { name: 1 } },
      { $lookup: { from: "assets", localField: "_id", foreignField: "projectID", as: "assets" } },
    ];
    yield readCase(
      builds,
      labels("10 projects joined to assets"),
      { ...read, name: "projects", query: toAssets },
      {
        $lookup: () => run("projects", [owned, ...toAssets]),
      },
    );

    yield readCase(
      builds,
      { roles: "two hops", user, query: "first page" },
      { ...read, config: TWO_HOPS, query: PAGE },
    );
  }
}

export const assetCases = (builds, db, ownedBy) => [...findCases(builds, db, ownedBy), ...joinCases(builds, db)];

export const tenantCases = (builds, db, queriesOf) =>
  Object.entries(TENANT_USERS).flatMap(([user, id]) =>
    Object.entries(queriesOf(user)).map(([label, query]) =>
      readCase(
        builds,
        { roles: "two hops", user, query: label },
        { db, config: TENANT_CONFIG, name: "tasks", user: id, query },
      ),
    ),
  );
