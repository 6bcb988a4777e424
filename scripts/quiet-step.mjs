// A slow step of the build, which says little unless it fails.
import { spawn } from "node:child_process";
import { fail, root } from "./commands.mjs";

const [NOTICE_AFTER_MS, DOT_EVERY_MS] = [2000, 10_000];

/** Prints `notice` once the wait is long, and then dots on the same line. Gives the function that ends it. */
function showProgress(notice) {
  let dots;
  const start = setTimeout(() => {
    process.stderr.write(`rolepipe: ${notice}...`);
    dots = setInterval(() => process.stderr.write("."), DOT_EVERY_MS);
  }, NOTICE_AFTER_MS);
  return () => {
    clearTimeout(start);
    clearInterval(dots);
    if (dots) process.stderr.write("\n");
  };
}

/** If the command fails, prints all that it said and exits. With `capture`, its stdout is data, and is returned instead. */
export async function quietStep(notice, command, args, { capture = false, env = process.env } = {}) {
  const shell = process.platform === "win32" && command === "npm";
  const child = spawn(command, args, { cwd: root, env, shell, stdio: ["ignore", "pipe", "pipe"] });
  const [said, data] = [[], []];
  child.stdout.on("data", (chunk) => (capture ? data : said).push(chunk));
  child.stderr.on("data", (chunk) => said.push(chunk));
  child.on("error", (error) => said.push(Buffer.from(error.message)));

  const endProgress = showProgress(notice);
  const status = await new Promise((resolve) => child.on("close", resolve));
  endProgress();
  if (status === 0) return Buffer.concat(data).toString();

  // Exiting before a pipe has drained would cut the errors short.
  await new Promise((resolve) => process.stderr.write(Buffer.concat(said), resolve));
  fail(`"${[command, ...args].join(" ")}" failed.`);
}
