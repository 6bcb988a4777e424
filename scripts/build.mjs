// Builds dist/ and this platform's addon. With ROLEPIPE_PORTABLE=1, a glibc addon also runs on older systems.
import { copyFileSync, renameSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { fail, root, run, works } from "./commands.mjs";
import { OLDEST_GLIBC } from "./glibc.mjs";
import { quietStep } from "./quiet-step.mjs";

if (!works("cargo", "--version")) {
  fail(
    "building needs Rust 1.88 or later, and cargo is not on PATH. Install it with rustup (https://rustup.rs) and open a " +
      "new shell, or install rolepipe from a tarball that `npm pack` made on this platform, which needs no Rust.",
  );
}

const { buildId } = await import("./build-js.mjs");
const platform = createRequire(import.meta.url)("../dist/platform.js").platformName();

/** A C compiler links against this machine's glibc. Zig can link against an older one. */
function portableBuild() {
  if (!works("cargo", "zigbuild", "--help"))
    fail("ROLEPIPE_PORTABLE needs cargo-zigbuild and Zig: pip install -r scripts/portable-requirements.txt");
  const [, host] = /^host: (\S+)/m.exec(run("rustc", ["-vV"], { capture: true }));
  return ["zigbuild", "--target", `${host}.${OLDEST_GLIBC}`];
}

const env = { ...process.env, ROLEPIPE_BUILD_ID: buildId };
// On musl, Rust links statically unless told otherwise, and then cannot make a shared library.
if (platform.endsWith("musl")) env.RUSTFLAGS = `${env.RUSTFLAGS ?? ""} -C target-feature=-crt-static`;
const build = env.ROLEPIPE_PORTABLE === "1" && platform.endsWith("gnu") ? portableBuild() : ["build"];
const cargo = [...build, "--release", "--locked", "--features", "node", "--message-format", "json-render-diagnostics"];
const notice = "compiling the Rust core, which takes a few minutes the first time";
const messages = await quietStep(notice, "cargo", cargo, { capture: true, env });
const library = messages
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
