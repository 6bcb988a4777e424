// Runs the JavaScript tests, or the files and folders given, against one shared server.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readdirSync, statSync } from "node:fs";
import { join, resolve } from "node:path";
import { fail, root } from "./commands.mjs";
import { findServer } from "./mongod.mjs";

function testsIn(path) {
  if (!statSync(path).isDirectory()) return [path];
  const names = readdirSync(path, { recursive: true }).filter((name) => name.endsWith(".test.mjs"));
  return names.sort().map((name) => join(path, name));
}

const given = process.argv.slice(2);
const files = (given.length > 0 ? given : ["__test__"]).flatMap((path) => testsIn(resolve(root, path)));

const server = await findServer().catch((error) => fail(error.message));
// Random policies often fail open, and compile() warns of each.
const flags = ["--disable-warning=RolepipeWarning", "--test", "--test-concurrency=2", "--test-reporter=spec"];
const tests = spawn(process.execPath, [...flags, ...files], {
  cwd: root,
  stdio: "inherit",
  env: { ...process.env, MONGODB_URI: server.uri },
});
const [status] = await once(tests, "exit");
await server.stop();
process.exitCode = status ?? 1;
