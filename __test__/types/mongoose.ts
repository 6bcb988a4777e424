// types.test.mjs compiles this twice: with "mongoose" resolved to version 9, and to version 8 with its driver 6.
import { createServer, type IncomingMessage } from "node:http";
import mongoose from "mongoose";
import { compile, type MongalayerCollection } from "rolepipe";
import { guardMongoose, type MongooseAccess } from "rolepipe/mongoose";

interface Task {
  _id: mongoose.Types.ObjectId;
  tenant: mongoose.Types.ObjectId;
  title: string;
  budget: number;
}
type Payload = { user: { tenant: mongoose.Types.ObjectId } };

const tenant = new mongoose.Types.ObjectId();
const tasks: MongalayerCollection<Task, Payload> = {
  access: [
    { role: "member", filter: { tenant: "%%user.tenant" }, fields: { budget: 0 } },
    { role: "guest", filter: { tenant: { $in: [tenant] } } },
  ],
};
const policy = compile({ tasks });
const payload: Payload = { user: { tenant } };
const { connection } = mongoose;
const Task = mongoose.model("Task", new mongoose.Schema<Task>({ title: String, budget: Number }));

export async function aggregate(): Promise<string[]> {
  await Task.aggregate([...policy.pipeline("tasks", payload, { filter: { _id: tenant } }), { $limit: 1 }]);
  await connection.collection("tasks").aggregate(policy.pipeline("tasks", payload)).toArray();
  // @ts-expect-error: not the payload
  await Task.aggregate(policy.pipeline("tasks", { user: { tenant: "acme" } }));
  // @ts-expect-error: text, not stages
  await Task.aggregate(policy.pipelineJSON("tasks", payload));
  return (await Task.aggregate<Task>(policy.pipeline("tasks", payload, { limit: 1 }))).map(({ title }) => title);
}

export async function guard(): Promise<mongoose.Types.ObjectId[]> {
  const guarded = policy.guard(connection.db, payload).collection("tasks");
  policy.guard(connection.getClient().db("other"), payload);
  // @ts-expect-error: a connection, not its db
  policy.guard(connection, payload);
  // @ts-expect-error: a model
  policy.guard(Task, payload);

  await connection.transaction((session) => guarded.updateOne({ _id: tenant }, { $set: { tenant } }, { session }));
  await guarded.permissions([tenant], { session: await connection.startSession() });
  // @ts-expect-error: not a session
  await guarded.findOne({}, { session: connection });
  await guarded.find({ _id: { $in: [tenant] } }, { readPreference: mongoose.mongo.ReadPreference.secondary }).toArray();
  // @ts-expect-error: not an ObjectId
  await guarded.findOne({ tenant: 1 });
  await Task.find(await guarded.accessFilter());
  const { insertedId } = await guarded.insertOne({ _id: tenant, tenant, title: "a", budget: 1 });
  return [insertedId, ...(await guarded.find().toArray()).map(({ _id }) => _id)];
}

export async function withoutTypes(): Promise<unknown> {
  const untyped = compile({ tasks: { access: [] } });
  const guard = untyped.guard(connection.db, {});
  await Task.aggregate(untyped.pipeline("tasks", {}, { filter: { tenant } }));
  await guard.collection("tasks").findOne({ tenant });
  // Unless a type says otherwise, `_id` is the ObjectId of the project's driver, which Mongoose 8's is not.
  return guard.collection<Task>("tasks").findOne({ _id: tenant });
}

export async function underModels(next: () => void): Promise<unknown[]> {
  const access: MongooseAccess<Payload> = guardMongoose(policy, connection);
  const inferred = guardMongoose(policy, mongoose.createConnection().useDb("other"));
  const titles: string[] = (await access.runAs(payload, () => Task.find().sort("title"))).map(({ title }) => title);
  const count: number = await inferred.runAs(payload, async () => Task.countDocuments());
  const { deletedCount } = await access.unguarded(() => Task.deleteMany({ title: "" }));
  await access.runAs(payload, next);
  await access.runAs(payload, () => Task.watch().close());
  // @ts-expect-error: not the payload
  await inferred.runAs({ user: { tenant: "acme" } }, next);
  // @ts-expect-error: a query, not a function that makes one
  await access.runAs(payload, Task.find());
  // @ts-expect-error: the result keeps its type
  void (await access.runAs(payload, () => Task.findOne().lean()))?.titel;
  // @ts-expect-error: not a connection
  guardMongoose(policy, mongoose);
  // @ts-expect-error: not compiled
  guardMongoose({ tasks }, connection);
  return [titles, count, deletedCount];
}

export function inRequests(): void {
  const access = guardMongoose(policy, connection);
  const middleware = access.middleware(({ headers }: IncomingMessage) => (headers.cookie ? payload : null));
  createServer((request, response) => middleware(request, response, () => response.end()));
  access.middleware((request) => request.user && { user: request.user });
  const ofSignedIn = access.middleware((request: { user?: Payload["user"] }) => request.user && { user: request.user });
  // @ts-expect-error: not a request
  createServer((_, response) => ofSignedIn({}, response, () => {}));
  // @ts-expect-error: not the payload
  access.middleware(() => ({ user: { tenant: "acme" } }));
  // @ts-expect-error: it cannot be async
  access.middleware(async () => payload);
  // @ts-expect-error: a payload, not a function that gives one
  access.middleware(payload);
}
