import { execFile } from "node:child_process";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { growingRequest } from "./growing.mjs";
import { WORST_REQUESTS } from "./requests.mjs";

const script = fileURLToPath(new URL("attempt.mjs", import.meta.url));
/** In kB. Past it an allocation fails, and the process ends. */
const MEMORY_CAP = 1_000_000;

function dataOfWorst(name) {
  const documents = WORST_REQUESTS[name].stored?.() ?? [];
  return { data: { assets: documents.map((fields, _id) => ({ _id, by: "ann", ...fields })) } };
}

/** Makes the named request in a process of its own, under a cap on memory. With a `size`, it is one that can grow. */
export async function measure(uri, db, name, size) {
  const { data, indexes } = size ? growingRequest(name, size) : dataOfWorst(name);
  for (const [collection, documents] of Object.entries(data)) {
    await db.dropCollection(collection).catch(() => {});
    await db.createCollection(collection);
    if (documents.length > 0) await db.collection(collection).insertMany(documents);
  }
  if (indexes) await db.collection("assets").createIndexes(indexes);
  const args = [uri, db.databaseName, name, size ?? ""];
  const node = [process.execPath, "--disable-warning=RolepipeWarning", script, ...args];
  const capped =
    process.platform === "linux" ? ["sh", "-c", `ulimit -d ${MEMORY_CAP} && exec "$@"`, "sh", ...node] : node;
  const { stdout } = await promisify(execFile)(capped[0], capped.slice(1));
  return JSON.parse(stdout);
}
