// For `node --import`: "mongodb" means the driver that the set-up asks for.
import Module, { register } from "node:module";
import { redirected } from "./redirect-driver-hooks.mjs";

register("./redirect-driver-hooks.mjs", import.meta.url);

// On Node 20, registered hooks do not reach `require`.
const resolveFilename = Module._resolveFilename;
Module._resolveFilename = (specifier, parent, ...rest) =>
  resolveFilename.call(Module, redirected(specifier, parent?.filename), parent, ...rest);
