// Runs the `rolepipe` command on files of a folder of its own.
import { execFile } from "node:child_process";
import { mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { after } from "node:test";
import { root } from "../../scripts/commands.mjs";

export const BIN = join(root, JSON.parse(readFileSync(join(root, "package.json"), "utf8")).bin.rolepipe);

// Inside the package, so that "rolepipe" resolves.
export const folder = join(root, "target", `command-line-${process.pid}`);
mkdirSync(folder, { recursive: true });
after(() => rmSync(folder, { recursive: true }));

/** Gives its name. */
export function saved(name, content) {
  writeFileSync(join(folder, name), content);
  return name;
}

export const policyFile = (name, config) =>
  saved(name, `import { compile } from "rolepipe";\nexport default compile(${JSON.stringify(config)});`);

export function rolepipe(args, variables = {}, before = []) {
  const { MONGODB_URI: _uri, NODE_TEST_CONTEXT: _context, NO_COLOR: _colour, ...inherited } = process.env;
  return new Promise((resolve) => {
    const options = { cwd: folder, env: { ...inherited, ...variables } };
    execFile(process.execPath, [...before, BIN, ...args], options, (error, stdout, stderr) =>
      resolve({ code: error?.code ?? 0, stdout, stderr }),
    );
  });
}
