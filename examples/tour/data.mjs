// The tour's users and documents. The keys are words, so that the output is easy to follow.
export const users = ["alice", "bob", "carol"];

export const projects = [
  { _id: "website", owner: "alice", ownerAssets: ["logo"], pendingAssets: [{ id: "sketch" }] },
  { _id: "film", owner: "bob", ownerAssets: ["trailer", "banner"], pendingAssets: [] },
];

export const assets = [
  { _id: "logo", projectID: "website", uploaderID: "alice", cost: 100 },
  { _id: "banner", projectID: "website", uploaderID: "bob", cost: 40 },
  { _id: "trailer", projectID: "film", uploaderID: "bob", cost: 900 },
  { _id: "sketch", projectID: null, uploaderID: "carol", cost: 5 },
];
