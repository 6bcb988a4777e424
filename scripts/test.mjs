// Runs the JavaScript tests, or the files given, against one shared server.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { fail, root } from "./commands.mjs";
import { findServer } from "./mongod.mjs";

const given = process.argv.slice(2);
const all = readdirSync(join(root, "__test__")).filter((name) => name.endsWith(".test.mjs"));
const files = given.length > 0 ? given : all.map((name) => join("__test__", name));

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
