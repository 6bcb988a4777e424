// Projects of 100 assets each. The light user owns 10 projects at either size, and the heavy user a quarter.
import { fill, numbered, userId } from "./data.mjs";

const ASSETS_PER_PROJECT = 100;
const PROJECTS_PER_ORGANISATION = 10;
/** Each asset of the first ten projects has 48 notes. */
const [ANNOTATED_PROJECTS, NOTES] = [10, 48_000];

export const [assetId, projectId, organisationId] = ["a0", "b0", "c0"].map(numbered);

export const USERS = { light: userId(1), heavy: userId(2), nobody: userId(3) };

const INDEXES = {
  assets: [{ projectID: 1, createdAt: -1 }, { createdAt: -1 }, { uploaderID: 1 }],
  projects: [
    { owner: 1, _id: 1 },
    { editors: 1, _id: 1 },
    { viewers: 1, _id: 1 },
    { organisationID: 1, _id: 1 },
    { ownerAssets: 1 },
    { "pendingAssets.id": 1 },
  ],
  organisations: [{ members: 1, _id: 1 }],
  notes: [{ assetID: 1 }],
};

export function assetWorkload(assetCount) {
  const projectCount = assetCount / ASSETS_PER_PROJECT;
  const stranger = (index) => userId(10 + (index % (projectCount / 2)));
  const isLight = (project, offset) => project % (projectCount / 10) === offset;
  const ownerOf = (project) =>
    project % 4 === 0 ? USERS.heavy : isLight(project, 1) ? USERS.light : stranger(project);
  const members = (project, offset) => [
    stranger(project + offset),
    ...(isLight(project, offset) ? [USERS.light] : project % 20 === offset ? [USERS.heavy] : []),
  ];

  function project(index) {
    const assets = Array.from({ length: ASSETS_PER_PROJECT }, (_, round) => assetId(round * projectCount + index));
    const pending = Array.from({ length: 10 }, (_, round) => assetId(round * 10 * projectCount + index + 1));
    return {
      _id: projectId(index),
      name: `project ${index}`,
      organisationID: organisationId(Math.floor(index / PROJECTS_PER_ORGANISATION)),
      owner: ownerOf(index),
      editors: members(index, 2),
      viewers: members(index, 3),
      ownerAssets: assets,
      pendingAssets: pending.map((id) => ({ id })),
    };
  }

  // Owners upload half of their projects' assets. The two users upload to other projects too.
  function asset(index) {
    const [own, round] = [index % projectCount, Math.floor(index / projectCount)];
    const guest =
      index % (assetCount / 100 + 7) === 5 ? USERS.light : index % 101 === 0 ? USERS.heavy : stranger(index * 7);
    return {
      _id: assetId(index),
      projectID: projectId(own),
      uploaderID: round % 2 === 0 ? ownerOf(own) : guest,
      createdAt: new Date(1.7e12 + index * 1000),
      name: `asset ${index}`,
      cost: index % 1000,
      notes: "n".repeat(160),
    };
  }

  function organisation(index) {
    return {
      _id: organisationId(index),
      members: [index % 4 === 0 ? USERS.heavy : index === 1 ? USERS.light : stranger(index)],
    };
  }

  function note(index) {
    const [own, round] = [index % ANNOTATED_PROJECTS, Math.floor(index / ANNOTATED_PROJECTS) % ASSETS_PER_PROJECT];
    return { _id: index, assetID: assetId(round * projectCount + own), text: "n".repeat(160), draft: "d" };
  }

  async function load(db) {
    const counts = {
      organisations: projectCount / PROJECTS_PER_ORGANISATION,
      projects: projectCount,
      assets: assetCount,
      notes: NOTES,
    };
    for (const [name, make] of Object.entries({
      organisations: organisation,
      projects: project,
      assets: asset,
      notes: note,
    }))
      await fill(db.collection(name), counts[name], make, INDEXES[name]);
  }

  /** A project that the user owns, and an asset that they have under any of the relations. */
  const ownedBy = (user) => {
    const index = user === "light" ? 1 : 4;
    return {
      project: projectId(index),
      pendingProject: projectId(index + 1),
      asset: assetId(index),
      pendingAsset: assetId(index + 1),
    };
  };
  return { load, ownedBy };
}
