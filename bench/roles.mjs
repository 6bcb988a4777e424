const via = (member, fields) => ({ target: "projects", targetFilter: { [member]: "%%user.id" }, ...fields });
const FOREIGN_KEY = { targetField: "_id", localField: "projectID" };
const PENDING = { targetField: "id", targetFieldArrayPath: "pendingAssets", localField: "_id" };

export const owner = { role: "owner", collection: via("owner", FOREIGN_KEY) };
export const uploader = { role: "uploader", filter: { uploaderID: "%%user.id" } };

export const ROLE_SETS = {
  "foreign key": [owner],
  "array on target": [{ role: "owner", collection: via("owner", { targetField: "ownerAssets", localField: "_id" }) }],
  "nested in array": [{ role: "owner", collection: via("owner", PENDING) }],
  "with source filter": [{ ...owner, filter: uploader.filter }],
  "two roles": [owner, { ...uploader, fields: { cost: 0 } }],
  "five roles": [
    owner,
    { role: "editor", collection: via("editors", FOREIGN_KEY), fields: { cost: 0 } },
    { ...uploader, fields: { notes: 0 } },
    { role: "approver", collection: via("owner", PENDING), fields: { cost: 0, notes: 0 } },
    { role: "viewer", collection: via("viewers", FOREIGN_KEY), fields: { cost: 0, notes: 0, name: 0 } },
  ],
};

const member = {
  target: "organisations",
  targetFilter: { members: "%%user.id" },
  targetField: "_id",
  localField: "organisationID",
};
export const TWO_HOPS = {
  assets: { access: [{ role: "member", collection: { target: "projects", targetRoles: ["member"], ...FOREIGN_KEY } }] },
  projects: { access: [{ role: "member", collection: member }] },
};

const ofAsset = (...targetRoles) => ({ target: "assets", targetRoles, targetField: "_id", localField: "assetID" });
export const JOINED = {
  notes: {
    access: [
      { role: "owner", collection: ofAsset("owner", "keeper") },
      { role: "reader", collection: ofAsset("creator", "approver", "member"), fields: { draft: 0 } },
    ],
  },
  assets: {
    access: [
      owner,
      { ...ROLE_SETS["array on target"][0], role: "keeper" },
      { role: "creator", filter: uploader.filter, collection: via("editors", FOREIGN_KEY), fields: { notes: 0 } },
      { role: "approver", collection: via("owner", PENDING), fields: { cost: 0 } },
      { ...TWO_HOPS.assets.access[0], fields: { cost: 0, notes: 0 } },
    ],
  },
  projects: {
    access: [
      ...TWO_HOPS.projects.access,
      { role: "owner", filter: { owner: "%%user.id" } },
      { role: "editor", filter: { editors: "%%user.id" } },
    ],
  },
};
