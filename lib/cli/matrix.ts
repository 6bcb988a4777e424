import type { MatrixRow } from "../../audit";
import { accessMatrix } from "../audit";
import type { Command } from "./command";
import { auditInputs, USERS_FLAGS } from "./inputs";
import { type Cell, paragraphs, printable, styled, table } from "./text";

export const matrix: Command = {
  usage: "<policy module> --as <users file> [--fields]",
  summary: "Prints which roles each user has in each collection, and on how many documents.",
  findings: "none of the users has some role",
  operands: 1,
  flags: { ...USERS_FLAGS, fields: { help: "Print a line for each role, with the fields that it reads and updates." } },

  async run(invocation) {
    const { policies, db, users, options } = await auditInputs(invocation);
    const data = await accessMatrix(policies[0]!, db, users, options);
    const names = Object.keys(users).sort();
    const unreached = data.unreached.map(({ collection, role }) =>
      printable(`None of these users has the role "${role}" in ${collection}.`),
    );
    const text = paragraphs(
      invocation.isSet("fields") ? byRole(data.rows) : byUser(data.rows, names, options.collections),
      unreached.map((line) => styled("yellow", line)).join("\n"),
    );
    return { data, text, hasFindings: unreached.length > 0 };
  },
};

function byUser(rows: MatrixRow[], users: string[], collections: string[]): string {
  const text = (row: MatrixRow): string => {
    const allowed = `${row.read.length > 0 ? "r" : "-"}${row.update.length > 0 ? "u" : "-"}${row.delete ? "d" : "-"}`;
    return `${allowed} ${row.documents.toLocaleString("en-US")} as ${row.role ?? "anybody"}`;
  };
  const lines = users.flatMap((user) => {
    const own = rows.filter((row) => row.user === user);
    const cells = collections.map((collection) => own.filter((row) => row.collection === collection).map(text));
    const none = (line: number): Cell => (line > 0 ? "" : { text: "none", style: "dim" });
    const length = Math.max(1, ...cells.map((roles) => roles.length));
    return Array.from({ length }, (_, line) => [
      line > 0 ? "" : user,
      ...cells.map((roles) => roles[line] ?? none(line)),
    ]);
  });
  return paragraphs(
    table(lines, ["user", ...collections]),
    styled("dim", "r, u, d: the role may read, update or delete that many documents."),
  );
}

function byRole(rows: MatrixRow[]): string {
  const cells = ({ user, collection, role, documents, read, update, delete: mayDelete }: MatrixRow): Cell[] => [
    user,
    collection,
    role ?? "anybody",
    documents,
    mayDelete ? "yes" : "no",
    read.join(", ") || "nothing",
    update.join(", ") || "nothing",
  ];
  return table(rows.map(cells), ["user", "collection", "role", "documents", "delete", "read", "update"]);
}
