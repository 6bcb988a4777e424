// An Express app on Mongoose. One middleware puts every model under the policy, and the routes know nothing of it.
//   node examples/express.mjs
//   curl -H 'x-user: ann' http://127.0.0.1:3000/tasks
import { fileURLToPath } from "node:url";
import express from "express";
import mongoose from "mongoose";
import { AccessPermissions, AuthorizationError, compile } from "rolepipe";
import { guardMongoose } from "rolepipe/mongoose";

const { None, ReadWrite } = AccessPermissions;
const member = { role: "member", filter: { tenant: "%%user.tenant" }, fields: { budget: None } };
const policy = compile(
  {
    projects: { access: [member] },
    tasks: { access: [{ ...member, document: ReadWrite }] },
  },
  { strict: true },
);

/** `authenticate` gives the request's user, from your own sessions or tokens. */
export function createApp(connection, authenticate) {
  const access = guardMongoose(policy, connection);
  const budget = { type: Number, default: 0 };
  connection.model("Project", new mongoose.Schema({ tenant: String, name: String, budget }));
  const project = { type: mongoose.Schema.Types.ObjectId, ref: "Project" };
  const Task = connection.model("Task", new mongoose.Schema({ tenant: String, title: String, project, budget }));

  const app = express();
  app.use(express.json());
  app.use((request, response, next) => {
    request.user = authenticate(request);
    return request.user ? next() : response.sendStatus(401);
  });
  app.use(access.middleware(({ user }) => ({ user })));

  app.get("/tasks", async (_, response) => response.json(await Task.find().sort("title").populate("project")));
  app.post("/tasks", async (request, response) => response.status(201).json(await Task.create(request.body)));
  app.patch("/tasks/:id", async (request, response) => {
    const task = await Task.findById(request.params.id);
    return task ? response.json(await task.set(request.body).save()) : response.sendStatus(404);
  });

  app.use((error, _, response, next) =>
    error instanceof AuthorizationError ? response.status(403).json({ error: error.message }) : next(error),
  );
  return app;
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const { uri, db, close } = await (await import("../scripts/mongod.mjs")).scratchDatabase();
  await db.collection("tasks").insertMany([
    { tenant: "acme", title: "Draw the logo", budget: 900 },
    { tenant: "globex", title: "Cut the trailer", budget: 500 },
  ]);
  // Trusting a header is for this demonstration only.
  const users = new Map([
    ["ann", { tenant: "acme" }],
    ["ben", { tenant: "globex" }],
  ]);
  const connection = mongoose.createConnection(uri, { dbName: db.databaseName });
  createApp(connection, (request) => users.get(request.headers["x-user"])).listen(3000, "127.0.0.1", () =>
    console.log("Listening on http://127.0.0.1:3000"),
  );
  process.once("SIGINT", () => close().finally(() => process.exit()));
}
