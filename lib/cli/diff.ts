import type { AccessChange } from "../../audit";
import { accessDiff } from "../audit";
import type { Command } from "./command";
import { auditInputs, USERS_FLAGS } from "./inputs";
import { type Cell, counted, paragraphs, shown, table } from "./text";

const HEADER = ["user", "collection", "action", "gained", "lost", "gained fields", "lost fields", "examples"];

export const diff: Command = {
  usage: "<old policy module> <new policy module> --as <users file>",
  summary: "Prints what each user gains and loses if the new policy replaces the old one.",
  findings: "there is a difference",
  operands: 2,
  flags: USERS_FLAGS,

  async run(invocation) {
    const { policies, db, users, options } = await auditInputs(invocation);
    const data = await accessDiff(policies[0]!, policies[1]!, db, users, options);
    const [changed, all] = [new Set(data.map(({ user }) => user)).size, counted(Object.keys(users).length, "user")];
    const text = paragraphs(
      data.length > 0 && table(data.map(cells), HEADER),
      `In ${db.databaseName}, access changes for ${changed || "none"} of ${all}.`,
    );
    return { data, text, hasFindings: data.length > 0 };
  },
};

function cells({ user, collection, action, gained, lost, gainedFields, lostFields, examples }: AccessChange): Cell[] {
  return [
    user,
    collection,
    action,
    { text: gained, style: gained > 0 ? "green" : "dim" },
    { text: lost, style: lost > 0 ? "red" : "dim" },
    { text: gainedFields.join(", "), style: "green" },
    { text: lostFields.join(", "), style: "red" },
    examples.map(shown).join(", "),
  ];
}
