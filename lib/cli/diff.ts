import type { AccessChange } from "../../audit";
import { accessDiff } from "../audit";
import { collectionsOf } from "../audit/groups";
import { coreOf } from "../policy";
import { connectTo } from "./catalog";
import type { Command } from "./command";
import { loadPolicy, readUsers, USERS_FLAGS } from "./inputs";
import { auditOptions } from "./matrix";
import { type Cell, counted, paragraphs, shown, table } from "./text";

const HEADER = ["user", "collection", "action", "gained", "lost", "gained fields", "lost fields", "examples"];

export const diff: Command = {
  usage: "<old policy module> <new policy module> --as <users file>",
  summary: "Prints what each user gains and loses if the new policy replaces the old one.",
  findings: "there is a difference",
  operands: 2,
  flags: USERS_FLAGS,

  async run(invocation) {
    const [before, after] = [await loadPolicy(invocation.operands[0]!), await loadPolicy(invocation.operands[1]!)];
    const options = auditOptions(invocation);
    const users = readUsers(invocation, [before, after], options.collections);
    const db = await connectTo(invocation, collectionsOf([coreOf(before)!, coreOf(after)!], options.collections));
    const data = await accessDiff(before, after, db, users, options);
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
