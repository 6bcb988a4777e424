// A small app of projects and tasks, under Mongoose 8 and 9.
import { describe } from "node:test";
import nine from "mongoose";
import eight from "mongoose8";
import { compile } from "rolepipe";
import { guardMongoose } from "rolepipe/mongoose";
import { load, testDatabase } from "./database.mjs";
import { None, Read, ReadUpdate, ReadWrite, Update } from "./policies.mjs";

export const { db, uri } = await testDatabase();

export const eachMongoose = (tests) =>
  [eight, nine].forEach((mongoose) => describe(`Mongoose ${mongoose.version}`, () => tests(mongoose)));

const inTenant = { tenant: "%%tenant" };
const isA = (job) => ({ ...inTenant, $$eq: ["%%job", job] });
const hiding = (flags) =>
  Object.fromEntries(
    ["budget", "tags", "code", "billing.rate", "notes.text", "plan.price"].map((path) => [path, flags]),
  );

export const policy = compile({
  projects: { access: [{ role: "member", filter: inTenant, fields: { budget: None } }] },
  offers: {
    access: [
      { role: "author", filter: { by: "%%id" }, document: ReadWrite },
      { role: "other", document: ReadWrite, fields: { code: None, "plan.gold.price": None } },
    ],
  },
  tasks: {
    access: [
      { role: "boss", filter: isA("boss"), document: ReadWrite, delete: true },
      { role: "owner", filter: { ...inTenant, owner: "%%id" }, document: ReadWrite, fields: { owner: Read } },
      { role: "member", filter: isA("member"), document: ReadWrite, fields: { ...hiding(None), owner: Read } },
      { role: "blind", filter: isA("blind"), document: ReadWrite, fields: { ...hiding(Update), owner: Read } },
      { role: "tagger", filter: isA("tagger"), fields: { labels: ReadUpdate, __v: ReadUpdate, updatedAt: ReadUpdate } },
      { role: "titler", filter: isA("titler"), document: None, fields: { title: ReadUpdate, updatedAt: Update } },
    ],
  },
});
export const as = (job, tenant = "a", id = job) => ({ id, job, tenant });

export const id = (n) => String(n).padStart(24, "0");
const _id = (n) => new nine.Types.ObjectId(id(n));
const task = (n, tenant) => ({
  _id: _id(n),
  tenant,
  title: `task ${n}`,
  project: _id(tenant === "a" ? 11 : 12),
  budget: 900,
  tags: ["secret"],
  code: "x1",
  labels: [],
  billing: { rate: 50, currency: "EUR" },
  notes: [{ _id: _id(21), by: "ann", text: "secret" }],
  plan: { name: "gold", price: 7 },
  token: "t",
  __v: 0,
});
export const DATA = {
  projects: ["a", "b"].map((tenant, index) => ({ _id: _id(11 + index), tenant, name: tenant, budget: 5 })),
  tasks: [task(1, "a"), task(2, "a"), task(3, "b")],
};
export const storedTask = (n) => db.collection("tasks").findOne({ _id: _id(n) });

export function define(mongoose, connection, extend = () => {}) {
  const { Schema } = mongoose;
  const project = new Schema({ tenant: String, name: String, budget: { type: Number, default: 0 } });
  project.virtual("tasks", { ref: "Task", localField: "_id", foreignField: "project" });
  const tasks = new Schema(
    {
      tenant: { type: String, index: true },
      title: { type: String, required: true },
      owner: String,
      project: { type: Schema.Types.ObjectId, ref: "Project" },
      budget: { type: Number, default: 100 },
      tags: [String],
      code: { type: String, required: true, default: () => "made" },
      labels: [String],
      billing: { rate: { type: Number, default: 1 }, currency: String },
      notes: [{ by: String, text: { type: String, required: true } }],
      plan: new Schema({ name: String, price: { type: Number, default: 0 } }, { _id: false }),
      token: { type: String, select: false },
    },
    { timestamps: true },
  );
  extend(tasks);
  return { Project: connection.model("Project", project), Task: connection.model("Task", tasks) };
}

/** A guarded connection that the test `t` closes. With `open: false`, it is for the test to call `open`. */
export async function app(mongoose, t, { open: opens = true, extend } = {}) {
  await load(db, DATA);
  const connection = mongoose.createConnection();
  t.after(() => connection.destroy());
  const open = () => connection.openUri(uri, { dbName: db.databaseName });
  const access = guardMongoose(policy, connection);
  const models = define(mongoose, connection, extend);
  if (opens) await Promise.all([open(), models.Task.init(), models.Project.init()]);
  return { ...models, ...access, connection, open };
}
