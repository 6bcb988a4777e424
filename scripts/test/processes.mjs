// The processes of a test run. None of them outlives it, and nor do their files.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { constants, tmpdir } from "node:os";
import { join, relative } from "node:path";
import { root } from "../commands.mjs";

// Random policies often fail open, and compile() warns of each.
const FLAGS = ["--disable-warning=RolepipeWarning", "--test-reporter=spec"];
/** A test file leads a process group, so that the servers and programs that it starts can be ended with it. */
const HAS_GROUPS = process.platform !== "win32";

const [children, servers] = [new Set(), new Set()];
const scratch = mkdtempSync(join(tmpdir(), "rolepipe-tests-"));
let ending;

/** Once the run is ending, a job must neither report a file that was cut short nor start another. */
const unlessEnding = (value) => (ending ? new Promise(() => {}) : value);

function end(child) {
  try {
    process.kill(HAS_GROUPS ? -child.pid : child.pid, "SIGKILL");
  } catch {
    // It has ended by itself.
  }
}

/** Takes a server that is starting, so that it is stopped even if the run ends before it is up. */
export async function track(starting) {
  servers.add(starting);
  const { uri, stop } = await starting;
  return unlessEnding({ uri, stop: () => stop().then(() => unlessEnding(servers.delete(starting))) });
}

/** Runs one test file in a process of its own, against the server at `uri`. */
export async function runFile(node, file, flags, uri) {
  const env = { ...process.env, MONGODB_URI: uri, TMPDIR: scratch };
  const options = { cwd: root, env, detached: HAS_GROUPS, stdio: ["ignore", "pipe", "pipe"] };
  const [start, chunks] = [performance.now(), []];
  const child = spawn(node, [...FLAGS, ...flags, file], options);
  children.add(child);
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (chunk) => chunks.push(chunk));
  // Whatever a crashed file left running would hold its pipes open.
  if (HAS_GROUPS) child.on("exit", () => end(child));
  const [status, signal] = await once(child, "close");
  children.delete(child);
  return unlessEnding({
    name: relative(root, file),
    passed: status === 0,
    ended: signal ?? `exit code ${status}`,
    output: Buffer.concat(chunks).toString(),
    ms: performance.now() - start,
  });
}

export function cleanUp() {
  ending ??= (async () => {
    children.forEach(end);
    await Promise.allSettled([...servers].map(async (server) => (await server).stop()));
    rmSync(scratch, { recursive: true, force: true, maxRetries: 5 });
  })();
  return ending;
}

export function cleanUpOnSignals() {
  async function leave(signal) {
    // Ctrl-C reaches the servers too, and mongodb-memory-server warns at length of one that is already going down.
    console.warn = () => {};
    await cleanUp();
    process.exit(128 + constants.signals[signal]);
  }
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, leave);
  // As after `npm test | head`.
  process.stdout.on("error", () => leave("SIGPIPE"));
}
