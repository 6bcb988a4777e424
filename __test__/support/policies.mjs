import { AccessPermissions } from "rolepipe";

export const { None, Read, Create, Update, ReadUpdate, ReadWrite } = AccessPermissions;

export const as = (id, more) => ({ user: { id, ...more } });
export const [ann, ben] = [as("ann"), as("ben")];

const ownedProject = { target: "projects", targetFilter: { owner: { $eq: "%%user.id" } } };

export const FOREIGN_KEY = { ...ownedProject, targetField: "_id", localField: "projectID" };

/** The four ways to own an asset through its project. */
export const RELATION_ROLES = {
  "foreign key": { role: "owner", filter: {}, collection: FOREIGN_KEY },
  "array on the target": {
    role: "owner",
    filter: {},
    collection: { ...ownedProject, targetField: "ownerAssets", localField: "_id" },
  },
  "nested property in an array": {
    role: "owner",
    filter: {},
    collection: { ...ownedProject, targetField: "id", targetFieldArrayPath: "pendingAssets", localField: "_id" },
  },
  "relation and source filter": { role: "creator", filter: { uploaderID: "%%user.id" }, collection: FOREIGN_KEY },
};

export const owner = RELATION_ROLES["foreign key"];
export const uploader = { role: "uploader", filter: { uploaderID: "%%user.id" } };

/** Ann owns project 1 and Ben project 2. */
export const SAMPLE = {
  projects: [
    { _id: 1, owner: "ann", budget: 10, ownerAssets: [1, 3], pendingAssets: [{ id: 4 }, { id: 9 }] },
    { _id: 2, owner: "ben", budget: 20, ownerAssets: [2], pendingAssets: [] },
  ],
  assets: [
    { _id: 1, projectID: 1, uploaderID: "ann", name: "logo", cost: 5 },
    { _id: 2, projectID: 1, uploaderID: "ben", name: "banner", cost: 7 },
    { _id: 3, projectID: 2, uploaderID: "ann", name: "trailer", cost: 9 },
    { _id: 4, projectID: 2, uploaderID: "ben", name: "poster", cost: 1 },
  ],
};
