import type { AccessExplanation, QueryExplanation } from "../../index";
import { askingCall } from "../ask/call";
import { explainAccess, explainQuery } from "../guard/questions";
import { coreOf } from "../policy";
import { connectTo } from "./catalog";
import { type Command, UsageError } from "./command";
import { ID_FLAG, loadPolicy, readingsOf, requirePayload, storedId } from "./inputs";
import { JsonText } from "./read-json";
import { type Cell, counted, paragraphs, printable, shown, table } from "./text";

export const explain: Command = {
  usage: "<policy module> <collection> --as <payload> [--id <id> | --filter <filter>]",
  summary: "Says why a user sees a document, or the documents of a filter, or does not.",
  findings: "no document has the _id",
  operands: 2,
  flags: {
    as: { value: "<payload>", help: "The payload, as Extended JSON or the name of a file." },
    user: { value: "<name>", help: "--as has payloads by name, and this one is meant." },
    id: ID_FLAG,
    filter: { value: "<filter>", help: "A filter, as Extended JSON or the name of a file. The default is {}." },
  },

  async run(invocation) {
    const [file, collection] = invocation.operands as [string, string];
    const [given, user] = [invocation.optional("id"), invocation.optional("user")];
    if (given !== undefined && invocation.isSet("filter")) throw new UsageError("give --id or --filter, not both");
    const json = JsonText.of("as", invocation.required("as"));
    if (user !== undefined && !Object.hasOwn(Object(json.value), user))
      throw json.mistake([], `there is no user "${user}"`);
    const filter = JsonText.of("filter", invocation.optional("filter") ?? "{}").value;
    const readings = given === undefined ? undefined : readingsOf(given);
    const policy = await loadPolicy(file);
    const core = coreOf(policy)!;
    const payload = requirePayload(json, user, policy, [core.rules(collection).name]);
    const db = await connectTo(invocation, [collection]);
    const call = askingCall(core, db, collection, {}, payload);
    invocation.progress.show(`asking about ${collection}`);
    if (!readings) {
      const data = await explainQuery(call, filter);
      return { data, text: ofQuery(data, `${db.databaseName}.${collection}`), hasFindings: false };
    }
    const { id, exists } = await storedId(db, collection, readings);
    const data = await explainAccess(call, id);
    const text = exists
      ? ofDocument(data)
      : `No document of ${db.databaseName}.${collection} has the _id ${printable(shown(id))}.`;
    return { data, text, hasFindings: !exists };
  },
};

function ofDocument({ role, roles, read, update, delete: mayDelete }: AccessExplanation): string {
  const holds = (matched: boolean): Cell => (matched ? { text: "yes", style: "green" } : { text: "no", style: "red" });
  const rows = roles.map((one) => [one.role, holds(one.matched), one.reason]);
  const as = role === null ? "" : `, as "${printable(role)}"`;
  return paragraphs(
    `The user ${read.length > 0 ? "sees" : "does not see"} this document${as}.`,
    rows.length > 0 && table(rows, ["role", "holds", "reason"]),
    table([
      ["read", read.join(", ") || "nothing"],
      ["update", update.join(", ") || "nothing"],
      ["delete", mayDelete ? "yes" : "no"],
    ]),
  );
}

function ofQuery({ matching, visible, roles, notes }: QueryExplanation, namespace: string): string {
  const rows = roles.map(({ role, documents }) => [role, documents]);
  return paragraphs(
    `The filter finds ${counted(matching, "document")} in ${namespace} without the guard, and ${visible.toLocaleString("en-US")} for this user.`,
    rows.length > 0 && table(rows, ["role", "matches without the guard"]),
    notes.map((note) => `- ${printable(note)}`).join("\n"),
  );
}
