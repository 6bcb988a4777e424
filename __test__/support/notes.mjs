// One model under a policy of the test's own.
import { compile } from "rolepipe";
import { guardMongoose } from "rolepipe/mongoose";
import { load } from "./database.mjs";
import { db, uri } from "./mongoose.mjs";
import { ReadWrite } from "./policies.mjs";

/** A guarded connection that the test `t` closes. With `open: false`, it is for the test to call `open`. */
export async function guardedNotes(mongoose, t, notes, schema, { open: opens = true, ...options } = {}) {
  const connection = mongoose.createConnection();
  t.after(() => connection.destroy());
  const access = guardMongoose(compile({ notes }, options), connection);
  const Note = connection.model("Note", schema, "notes");
  const open = () => connection.openUri(uri, { dbName: db.databaseName, writeConcern: { w: 1 }, maxPoolSize: 4 });
  if (opens) await Promise.all([open(), Note.init()]);
  return { ...access, Note, connection, open };
}

/** Tenants "a" and "b" have two notes each. `seen` gives the tenants that the running code reads, or the error's code. */
export async function tenantNotes(mongoose, t, options, extend = () => {}) {
  await load(db, { notes: [..."aabb"].map((tenant, _id) => ({ _id, tenant, twin: _id ^ 1 })) });
  const schema = new mongoose.Schema({ _id: Number, tenant: String, twin: { type: Number, ref: "Note" } });
  extend(schema);
  const access = [{ role: "member", filter: { tenant: "%%tenant" }, document: ReadWrite }];
  const made = await guardedNotes(mongoose, t, { access }, schema, options);
  const seen = () =>
    made.Note.distinct("tenant").then(
      (tenants) => tenants.sort().join(""),
      ({ code }) => code,
    );
  return { ...made, seen };
}

/** Leaves a task waiting in the present scope. The result lets it run, and gives what it gives. */
export function leftWaiting(task) {
  let release;
  const result = new Promise((resolve) => (release = resolve)).then(task);
  return () => (release(), result);
}
