import type { Db, Document } from "mongodb";
import { type AudienceMember, compile, type MongalayerCollection } from "rolepipe";
import { type AccessChange, accessDiff, accessMatrix, type MatrixRow } from "rolepipe/audit";

declare const db: Db;
const tasks: MongalayerCollection<{ _id: number; owner: string }, { user: { id: string } }> = { access: [] };
const policy = compile({ tasks });
const ann = { user: { id: "ann" } };

export const filter: Promise<Document> = policy.whoCan(db, "tasks", 1, {
  action: "update",
  payload: { "user.id": "_id" },
});
export const members: Promise<(AudienceMember | null)[]> = policy.audience(db, "tasks", 1, [ann]);
export const rows: Promise<{ rows: MatrixRow[] }> = accessMatrix(policy, db, { ann });
export const changes: Promise<AccessChange[]> = accessDiff(policy, policy, db, { ann }, { collections: ["tasks"] });
policy.guard(db, ann).collection("tasks").find({}, { permitted: "delete" });
policy.pipeline("tasks", ann, {}, { permitted: "update" });

// @ts-expect-error: there is no such action
policy.whoCan(db, "tasks", 1, { action: "write", payload: {} });
// @ts-expect-error: there is no such collection
policy.audience(db, "task", 1, [ann]);
// @ts-expect-error: the payload lacks its user
accessMatrix(policy, db, { bob: {} });
