// Which glibc a Linux addon needs.
import { run } from "./commands.mjs";

/** The oldest glibc that a release runs on. Node 20's own binaries need the same. */
export const OLDEST_GLIBC = "2.28";

export const compareVersions = (one, other) => one.localeCompare(other, "en", { numeric: true });

/** The highest version that the file asks of glibc, if it asks for any. */
export function neededGlibc(file) {
  const listing = run("readelf", ["--version-info", "--wide", file], { capture: true });
  // Packed relocations are asked for by a name, not by a number.
  const versions = listing.replaceAll("GLIBC_ABI_DT_RELR", "GLIBC_2.36").match(/(?<=\bGLIBC_)\d[\d.]*/g) ?? [];
  return versions.sort(compareVersions).at(-1);
}
