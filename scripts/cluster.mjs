// A real sharded cluster on loopback for the tests and the benchmark: a config server, two shards and a router.
import { spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { MongoClient } from "mongodb";
import { findBinary } from "./mongod-binary.mjs";

export const SHARDS = ["shard0", "shard1"];

const HOST = "127.0.0.1";
const LONGEST_START_MS = 120_000;

const parameters = (all) => Object.entries(all).flatMap(([name, value]) => ["--setParameter", `${name}=${value}`]);

function findPrograms() {
  const mongod = findBinary().systemBinary;
  const mongos = mongod?.replace(/mongod(\.exe)?$/, "mongos$1");
  if (mongos && existsSync(mongos)) return { mongod, mongos };
  throw new Error("No mongos was found beside mongod. With micromamba or conda, both are installed for you.");
}

async function freePort() {
  const server = createServer().listen(0, HOST);
  await once(server, "listening");
  const { port } = server.address();
  await new Promise((resolve) => server.close(resolve));
  return port;
}

/** The processes of one cluster, and the folder with their data. */
class Processes {
  folder = mkdtempSync(join(tmpdir(), "rolepipe-cluster-"));
  #children = [];
  #clients = [];

  constructor() {
    process.on("exit", this.#kill);
  }

  /** Gives its address and a client, once it answers. */
  async start(name, program, args) {
    const [port, log] = [await freePort(), join(this.folder, `${name}.log`)];
    const network = ["--bind_ip", HOST, "--port", port, ...(process.platform === "win32" ? [] : ["--nounixsocket"])];
    const child = spawn(program, [...network, "--logpath", log, ...args].map(String), { stdio: "ignore" });
    this.#children.push(child);
    const host = `${HOST}:${port}`;
    const client = new MongoClient(`mongodb://${host}`, { directConnection: true, serverSelectionTimeoutMS: 2000 });
    this.#clients.push(client);
    await until(async () => {
      if (child.exitCode === null && child.signalCode === null) return client.connect().catch(() => false);
      throw new Error(`${name} has ended:\n${existsSync(log) ? readFileSync(log, "utf8").slice(-2000) : ""}`);
    });
    return { host, admin: client.db("admin") };
  }

  /** Nothing is worth keeping, and an orderly shutdown of a shard can take a minute. */
  #kill = () => {
    for (const child of this.#children) child.kill("SIGKILL");
    rmSync(this.folder, { recursive: true, force: true, maxRetries: 10 });
  };

  async stop() {
    await Promise.all(this.#clients.map((client) => client.close()));
    const running = this.#children.filter(({ exitCode, signalCode }) => exitCode === null && signalCode === null);
    process.off("exit", this.#kill);
    this.#kill();
    await Promise.all(running.map((child) => once(child, "exit")));
  }
}

async function until(isReady) {
  for (const end = Date.now() + LONGEST_START_MS; !(await isReady()); await sleep(50))
    if (Date.now() > end) throw new Error("the cluster did not start in time");
}

/**
 * Gives the router's `uri`, and each shard's own in `shardUris`. With `root`, a user name and password, the router demands
 * authentication. With `quick`, it keeps less history and fewer logs, as `startReplicaSet` does.
 */
export async function startCluster({ root, quick = false, args = [] } = {}) {
  const [{ mongod, mongos }, processes] = [findPrograms(), new Processes()];
  const keyFile = join(processes.folder, "key");
  writeFileSync(keyFile, randomBytes(48).toString("base64"), { mode: 0o600 });
  const common = [
    ...args,
    ...(root ? ["--keyFile", keyFile] : []),
    ...(quick ? ["--slowms", 60_000, ...parameters({ diagnosticDataCollectionEnabled: false })] : []),
  ];

  async function startMember(name, role) {
    const data = join(processes.folder, name);
    mkdirSync(data);
    const storage = ["--dbpath", data, "--wiredTigerCacheSizeGB", 0.25, "--oplogSize", 200];
    // The router holds back a change until every shard has written something later.
    const timing = parameters({ periodicNoopIntervalSecs: 1, ...(quick && { minSnapshotHistoryWindowInSeconds: 5 }) });
    // Otherwise a chunk cannot move back for a quarter of an hour.
    const cleanUp = parameters({ orphanCleanupDelaySecs: 0 });
    const own = [role, "--replSet", name, ...storage, ...timing, ...cleanUp, ...common];
    const { host, admin } = await processes.start(name, mongod, own);
    const configsvr = role === "--configsvr";
    await admin.command({ replSetInitiate: { _id: name, configsvr, members: [{ _id: 0, host }] } });
    await until(async () => (await admin.command({ hello: 1 })).isWritablePrimary);
    return { name, host };
  }

  try {
    const starting = [startMember("config", "--configsvr"), ...SHARDS.map((name) => startMember(name, "--shardsvr"))];
    await Promise.allSettled(starting);
    const [config, ...shards] = await Promise.all(starting);
    const router = await processes.start("router", mongos, ["--configdb", `config/${config.host}`, ...common]);
    if (root) await router.admin.command({ createUser: root.username, pwd: root.password, roles: ["root"] });
    const uri = `mongodb://${router.host}/`;
    const client = new MongoClient(uri, { auth: root, authSource: root && "admin" });
    try {
      for (const { name, host } of shards) await client.db("admin").command({ addShard: `${name}/${host}`, name });
      // Chunks stay where they are put.
      await client.db("admin").command({ balancerStop: 1 });
    } finally {
      await client.close();
    }
    const shardUris = shards.map(({ host }) => `mongodb://${host}/?directConnection=true`);
    return { uri, shardUris, stop: () => processes.stop() };
  } catch (error) {
    await processes.stop();
    throw error;
  }
}
