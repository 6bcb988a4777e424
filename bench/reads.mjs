import { compile } from "rolepipe";
import { byHand, fetchIds, lookupPerDocument } from "./rivals.mjs";
import { owner, ROLE_SETS } from "./roles.mjs";
import { USERS } from "./workload.mjs";

export const LOOKUP_LIMIT_MS = 2000;
const PAGE = { sort: { createdAt: -1 }, limit: 20 };

function guardedAssets(db, access, user, others = {}) {
  return compile({ assets: { access }, ...others })
    .guard(db, { user: { id: USERS[user] } })
    .collection("assets");
}

function* findCases(db, ownedBy) {
  for (const [roles, access] of Object.entries(ROLE_SETS)) {
    const policy = compile({ assets: { access } });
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
      };
      for (const [query, find] of Object.entries(user === "nobody" ? { "first page": PAGE } : queries)) {
        const contenders = {
          rolepipe: () =>
            db
              .collection("assets")
              .aggregate(policy.pipeline("assets", { user: { id } }, find))
              .toArray(),
          byHand: () => byHand(db, access, id, find),
          lookup: () => lookupPerDocument(db, access, id, find, LOOKUP_LIMIT_MS),
        };
        yield { roles, user, query, target: access.length === 1 ? 1.5 : 2, contenders, isOrdered: "sort" in find };
      }
    }
  }
}

function* otherCases(db) {
  const [assets, projects, organisations] = ["assets", "projects", "organisations"].map((name) => db.collection(name));
  const member = {
    target: "organisations",
    targetFilter: { members: "%%user.id" },
    targetField: "_id",
    localField: "organisationID",
  };
  const viaProject = {
    role: "member",
    collection: { target: "projects", targetRoles: ["member"], targetField: "_id", localField: "projectID" },
  };
  const ownProjects = { projects: { access: [{ role: "owner", filter: { owner: "%%user.id" } }] } };
  const policy = compile({ assets: { access: [owner] }, ...ownProjects });

  for (const user of ["light", "heavy"]) {
    const id = USERS[user];
    const guard = policy.guard(db, { user: { id } });
    const chained = guardedAssets(db, [viaProject], user, {
      projects: { access: [{ role: "member", collection: member }] },
    });
    const owned = async () => ({ projectID: { $in: await fetchIds(projects, { owner: id }) } });
    const one = (roles, query, rolepipe, hand) => ({
      roles,
      user,
      query,
      target: 2,
      contenders: { rolepipe, byHand: hand },
    });

    yield one(
      "foreign key",
      "count",
      () => guard.collection("assets").countDocuments(),
      async () => assets.countDocuments(await owned()),
    );

    const page = [{ $sort: PAGE.sort }, { $limit: PAGE.limit }];
    const toProject = (...first) => ({
      $lookup: {
        from: "projects",
        localField: "projectID",
        foreignField: "_id",
        pipeline: [...first, { $project: { name: 1 } }],
        as: "project",
      },
    });
    yield one(
      "foreign key",
      "page joined to projects",
      () =>
        guard
          .collection("assets")
          .aggregate([...page, toProject()])
          .toArray(),
      async () =>
        assets.aggregate([{ $match: await owned() }, ...page, toProject({ $match: { owner: id } })]).toArray(),
    );

    const toAssets = [
      { $sort: { _id: 1 } },
      { $limit: 10 },
      { $project: { name: 1 } },
      { $lookup: { from: "assets", localField: "_id", foreignField: "projectID", as: "assets" } },
    ];
    yield one(
      "foreign key",
      "10 projects joined to assets",
      () => guard.collection("projects").aggregate(toAssets).toArray(),
      () => projects.aggregate([{ $match: { owner: id } }, ...toAssets]).toArray(),
    );

    yield one(
      "two hops",
      "first page",
      () => chained.find({}, PAGE).toArray(),
      async () => {
        const inOrganisations = { organisationID: { $in: await fetchIds(organisations, { members: id }) } };
        return assets.find({ projectID: { $in: await fetchIds(projects, inOrganisations) } }, PAGE).toArray();
      },
    );
  }
}

export const readCases = (db, ownedBy) => [...findCases(db, ownedBy), ...otherCases(db)];

/** The light user's first page at two sizes, to be run in turns. */
export function growthCases(small, large) {
  return Object.entries(ROLE_SETS).map(([roles, access]) => {
    const [before, after] = [small, large].map((db) => guardedAssets(db, access, "light"));
    const contenders = {
      rolepipe: () => after.find({}, PAGE).toArray(),
      byHand: () => before.find({}, PAGE).toArray(),
    };
    return { roles, user: "light", query: "first page", target: 1.5, contenders, compares: false };
  });
}
