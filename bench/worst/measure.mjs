import { execFile } from "node:child_process";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { WORST_REQUESTS } from "./requests.mjs";

const script = fileURLToPath(new URL("attempt.mjs", import.meta.url));
/** In kB. Past it an allocation fails, and the process ends. */
const MEMORY_CAP = 1_000_000;

/** Makes the named request in a process of its own, under a cap on memory. */
export async function measure(uri, db, name) {
  const documents = WORST_REQUESTS[name].stored?.() ?? [];
  await db.collection("assets").deleteMany({});
  if (documents.length > 0)
    await db.collection("assets").insertMany(documents.map((fields, _id) => ({ _id, by: "ann", ...fields })));
  const node = [process.execPath, "--disable-warning=RolepipeWarning", script, uri, db.databaseName, name];
  const capped =
    process.platform === "linux" ? ["sh", "-c", `ulimit -d ${MEMORY_CAP} && exec "$@"`, "sh", ...node] : node;
  const { stdout } = await promisify(execFile)(capped[0], capped.slice(1));
  return JSON.parse(stdout);
}
