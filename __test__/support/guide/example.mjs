// The guide's example, compiled under its own strict settings.
import { rmSync } from "node:fs";
import { join } from "node:path";
import { after } from "node:test";
import { pathToFileURL } from "node:url";
import { root } from "../../../scripts/commands.mjs";
import { output } from "../processes.mjs";

// Inside the package, so that "rolepipe" resolves.
export const compiled = join(root, "target", `guide-${process.pid}`);
after(() => rmSync(compiled, { recursive: true, force: true }));
output(process.execPath, ["node_modules/typescript/bin/tsc", "-p", "examples/guide", "--outDir", compiled]);

const load = (name) => import(pathToFileURL(join(compiled, `${name}.mjs`)));
export const actions = { ...(await load("actions")), ...(await load("more-actions")) };
export const { appFor } = await load("app");
export const { createIndexes } = await load("indexes");
export const { policy } = await load("policy");
