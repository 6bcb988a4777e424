import type { Document } from "mongodb";
import { PayloadError } from "../errors";
import { coreOf } from "../policy";
import { connectTo } from "./catalog";
import { type Command, UsageError } from "./command";
import { ID_FLAG, loadPolicy, readingsOf, storedId } from "./inputs";
import { JsonText } from "./read-json";
import { counted, paragraphs, printable, shown, table } from "./text";

const USUAL_LIMIT = 100;

export const who: Command = {
  usage: "<policy module> <collection> --id <id> --users <collection> --map <placeholder>=<field>",
  summary: "Lists the users who can read, update or delete a document.",
  findings: "no document has the _id",
  operands: 2,
  flags: {
    id: ID_FLAG,
    users: { value: "<collection>", help: "The collection that has a document for each user." },
    map: { value: "<a=b,c=d>", help: "For each placeholder, the user's field that has its value, as in user.id=_id." },
    action: { value: "<action>", help: "read, update or delete. The default is read." },
    fields: { value: "<a,b>", help: "Further fields to print. Otherwise only _id and the mapped ones are." },
    limit: { value: "<number>", help: `How many users to print, or 0 for all. The default is ${USUAL_LIMIT}.` },
    "shard-key": { value: "<json>", help: "The document's shard key, where two shards have the same _id." },
  },

  async run(invocation) {
    const [file, collection] = invocation.operands as [string, string];
    const [readings, usersName] = [readingsOf(invocation.required("id")), invocation.required("users")];
    const payload = Object.fromEntries(invocation.list("map").map(pairOf));
    const [action = "read", limit = String(USUAL_LIMIT), key] = ["action", "limit", "shard-key"].map((flag) =>
      invocation.optional(flag),
    );
    if (!/^(read|update|delete)$/.test(action)) throw new UsageError("--action takes read, update or delete");
    if (!/^\d{1,9}$/.test(limit)) throw new UsageError("--limit takes a whole number");
    // The rest of a user's document can hold a password's hash.
    const columns = [...new Set(["_id", ...Object.values(payload), ...invocation.list("fields")])];
    if (columns.some((field) => /(^|\.)\d+(\.|$)/.test(field)))
      throw new UsageError("a field's path cannot hold a position");
    const shardKey = key === undefined ? undefined : JsonText.of("shard-key", key).value;
    const policy = await loadPolicy(file);
    coreOf(policy)!.rules(collection);
    const db = await connectTo(invocation, [usersName]);
    invocation.progress.show(`asking who can ${action} it`);
    const { id, exists } = await storedId(db, collection, readings);
    const filter = await policy.whoCan(db, collection, id, { action, payload, shardKey }).catch((error: unknown) => {
      throw error instanceof PayloadError ? new UsageError(`${error.message}; add --map ${error.path}=<field>`) : error;
    });
    const [stored, how] = [db.collection(usersName), { collation: { locale: "simple" } }];
    const notes: string[] = exists ? [] : [`No document of ${db.databaseName}.${collection} has the _id ${shown(id)}.`];
    for (const field of columns.slice(1))
      if (!(await stored.findOne({ [field]: { $exists: true } }, { projection: { _id: 1 } })))
        notes.push(`No document of ${usersName} has the field ${field}.`);
    const outermost = columns.filter((field) => !columns.some((other) => field.startsWith(`${other}.`)));
    const projection = Object.fromEntries(outermost.map((field) => [field, 1]));
    const users = await stored.find(filter, { ...how, projection, sort: { _id: 1 }, limit: Number(limit) }).toArray();
    const total = users.length === Number(limit) ? await stored.countDocuments(filter, how) : users.length;
    const ifCut = total > users.length ? ` These are the first ${users.length}; --limit 0 prints all.` : "";
    const advice = total === 0 ? " rolepipe explain says why a user cannot." : ifCut;
    const rows = users.map((user) => columns.map((field) => shown(valueAt(user, field.split(".")))));
    const text = paragraphs(
      rows.length > 0 && table(rows, columns),
      notes.map(printable).join("\n"),
      exists && `${counted(total, "user")} can ${action} this document.${advice}`,
    );
    return { data: { action, total, users, notes }, text, hasFindings: !exists };
  },
};

function pairOf(text: string): [string, string] {
  const [, placeholder, field] = /^(?:%%)?([^=]+?)\s*=\s*(.+)$/.exec(text) ?? [];
  if (!field) throw new UsageError("--map takes a placeholder and a field, as in user.id=_id");
  return [placeholder!, field];
}

function valueAt(value: unknown, parts: string[]): unknown {
  if (parts.length === 0) return value;
  if (Array.isArray(value)) return value.map((item) => valueAt(item, parts));
  return valueAt((value as Document | null | undefined)?.[parts[0]!], parts.slice(1));
}
