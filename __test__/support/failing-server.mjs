// A server of one test file's own, which can be told to fail, and whose cache is small.
import { after } from "node:test";
import { MongoClient } from "mongodb";
import { startReplicaSet } from "../../scripts/mongod.mjs";

const ARGS = ["--setParameter", "enableTestCommands=1", "--wiredTigerCacheSizeGB", "0.25"];
const ROOT = { username: "root", password: "root" };
/** Fail points apply to the clients that `connect` gives, and not to the test's own. */
const APP = "app";

export async function failingServer() {
  const server = await startReplicaSet({ args: ARGS, root: ROOT, quick: true });
  const client = await new MongoClient(server.uri, { auth: ROOT, w: 1 }).connect();
  const [admin, clients] = [client.db("admin"), [client]];
  after(async () => {
    for (const one of clients) await one.close();
    await server.stop();
  });
  const options = { auth: ROOT, appName: APP, w: 1, minHeartbeatFrequencyMS: 1, serverMonitoringMode: "poll" };

  return {
    db: client.db("test"),
    admin,
    /** The same database, through a new client of the given copy of the driver. */
    async connect(more = {}, driver = { MongoClient }) {
      const { serverMonitoringMode: _, ...ofEveryRelease } = options;
      const given = { ...(driver.MongoClient === MongoClient ? options : ofEveryRelease), ...more };
      clients.unshift(await new driver.MongoClient(server.uri, given).connect());
      return clients[0].db("test");
    },
    /** Runs `action` while the server fails commands as `data` says. */
    async failing(mode, data, action) {
      await admin.command({ configureFailPoint: "failCommand", mode, data: { appName: APP, ...data } });
      try {
        return await action();
      } finally {
        await admin.command({ configureFailPoint: "failCommand", mode: "off" });
      }
    },
  };
}
