// For `node --import`: "mongodb" means the oldest driver of the peer range, to the tests and to the product.
import Module, { register } from "node:module";
import { redirected } from "./oldest-driver-hooks.mjs";

register("./oldest-driver-hooks.mjs", import.meta.url);

// On Node 20, registered hooks do not reach `require`.
const resolveFilename = Module._resolveFilename;
Module._resolveFilename = (specifier, parent, ...rest) =>
  resolveFilename.call(Module, redirected(specifier, parent?.filename), parent, ...rest);
