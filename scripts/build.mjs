// Builds dist/ and this platform's addon.
import { copyFileSync, renameSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { fail, root, run, works } from "./commands.mjs";

if (!works("cargo", "--version")) {
  fail(
    "building needs Rust 1.88 or later, and cargo is not on PATH. Install it with rustup (https://rustup.rs) and open a " +
      "new shell, or install rolepipe from a tarball that `npm pack` made on this platform, which needs no Rust.",
  );
}

run(process.execPath, [join(root, "node_modules/typescript/bin/tsc")]);
const platform = createRequire(import.meta.url)("../dist/platform.js").platformName();

// On musl, Rust links statically unless told otherwise, and then cannot make a shared library.
const linking = platform.endsWith("musl") ? " -C target-feature=-crt-static" : "";
const env = linking ? { ...process.env, RUSTFLAGS: (process.env.RUSTFLAGS ?? "") + linking } : process.env;
const cargo = ["build", "--release", "--locked", "--features", "node", "--message-format", "json-render-diagnostics"];
const library = run("cargo", cargo, { capture: true, env })
  .trim()
  .split("\n")
  .map((line) => JSON.parse(line))
  .filter((message) => message.target?.name === "rolepipe")
  .flatMap((message) => message.filenames ?? [])
  .find((file) => /\.(so|dylib|dll)$/.test(file));

// Writing over a library that a running process has loaded would crash that process.
const addon = join(root, `rolepipe.${platform}.node`);
copyFileSync(library, `${addon}.new`);
renameSync(`${addon}.new`, addon);
