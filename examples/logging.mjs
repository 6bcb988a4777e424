// Writes the decisions that need a look to a logger. Run it with: node examples/logging.mjs
import { fileURLToPath } from "node:url";
import { AccessPermissions, compile } from "rolepipe";

const LEVELS = { refused: "warn", narrowed: "warn", unguarded: "error", bypassed: "info" };

/** An `onDecision` for a logger with `info`, `warn` and `error`, such as pino or `console`. */
export function loggingTo(logger) {
  return (decision) => {
    const level = LEVELS[decision.outcome] ?? LEVELS[decision.candidate?.outcome];
    if (level) logger[level](decision);
  };
}

/** Makes a few calls in report mode, in a database that may be written. */
export async function makeCalls(db, options) {
  const own = { role: "own", filter: { by: "%%user.id" }, fields: { cost: AccessPermissions.None } };
  const policy = compile({ notes: { access: [own] } }, { mode: "report", subject: ({ user }) => user.id, ...options });
  await policy
    .bypass(db, "seeding")
    .collection("notes")
    .insertMany([{ by: "ann", cost: 1 }, { by: "ben" }]);
  const notes = policy.guard(db, { user: { id: "ann" } }).collection("notes");
  await notes.countDocuments({ by: "ann" });
  await notes.find().toArray();
  await notes.updateOne({ by: "ann" }, { $set: { cost: 2 } });
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const { db, close } = await (await import("../scripts/mongod.mjs")).scratchDatabase();
  await makeCalls(db, { onDecision: loggingTo(console) }).finally(close);
}
