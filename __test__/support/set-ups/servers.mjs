// The servers that set-ups need for themselves.
import { MongoClient } from "mongodb";
import { startReplicaSet } from "../../../scripts/mongod.mjs";

const ROOT = { username: "root", password: "root" };
const RESTRICTED = { username: "app", password: "app" };

const LEVELS = Array.from({ length: 9 }, (_, level) => `level${level}`);
/** Every collection that the tests name. */
const COLLECTIONS = [
  "assets",
  "projects",
  "teams",
  "folders",
  "trial",
  "posts",
  "files",
  "lists",
  "members",
  "admins",
  ...LEVELS,
];

const uriOf = (uri, { username, password }) => uri.replace(/\/\/([^/]*@)?/, `//${username}:${password}@`);

export const restrictedUri = (uri) => uriOf(uri, RESTRICTED);

/** The server once `prepare` has had its admin database. It is stopped if that fails. */
async function prepared(server, prepare) {
  const client = new MongoClient(server.uri);
  try {
    await prepare(client.db("admin")).finally(() => client.close());
    return server;
  } catch (error) {
    await server.stop();
    throw error;
  }
}

export async function startRestricted() {
  const server = await startReplicaSet({ root: ROOT, quick: true });
  // An empty `db` means the collection of that name in any database: each test file makes up its own.
  const privileges = COLLECTIONS.map((collection) => ({
    resource: { db: "", collection },
    actions: ["find", "insert", "update", "remove"],
  }));
  return prepared({ ...server, uri: uriOf(server.uri, ROOT) }, async (admin) => {
    await admin.command({ createRole: "app", privileges, roles: [] });
    await admin.command({ createUser: RESTRICTED.username, pwd: RESTRICTED.password, roles: ["app"] });
  });
}

export async function startSlotBased() {
  const server = await startReplicaSet({ args: ["--setParameter", "featureFlagSbeFull=true"], quick: true });
  return prepared(server, async (admin) => {
    // The switch has another name after 6.0.
    const isOld = "internalQueryForceClassicEngine" in (await admin.command({ getParameter: "*" }));
    const engine = isOld
      ? { internalQueryForceClassicEngine: false }
      : { internalQueryFrameworkControl: "trySbeEngine" };
    await admin.command({ setParameter: 1, ...engine });
  });
}
