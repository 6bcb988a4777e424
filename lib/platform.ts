/** This machine's part of an addon's name, as in `rolepipe.linux-x64-gnu.node`. */
export function platformName(): string {
  const base = `${process.platform}-${process.arch}`;
  if (process.platform === "win32") return `${base}-msvc`;
  return process.platform === "linux" ? `${base}-${hasGlibc() ? "gnu" : "musl"}` : base;
}

function hasGlibc(): boolean {
  const reporter = process.report as NodeJS.ProcessReport & { excludeNetwork?: boolean };
  const { excludeNetwork = false } = reporter;
  // Otherwise the report looks up the name of every open socket's peer.
  reporter.excludeNetwork = true;
  const { header } = reporter.getReport() as { header: { glibcVersionRuntime?: string } };
  reporter.excludeNetwork = excludeNetwork;
  return header.glibcVersionRuntime !== undefined;
}
