// The warnings that a role or a collection ignores.
import { type AccessDefinition, compile, defineRole, type LintCode, type MongalayerCollection } from "rolepipe";

const checked = ["TRANSFERABLE_KEY", "ARRAY_AT_KEY"] as const satisfies readonly LintCode[];
const giver = defineRole<{ owner: string }>()({ role: "giver", lint: { ignore: checked } });
const assets: MongalayerCollection<{ owner: string }> = { access: [giver], lint: { ignore: ["FOREIGN_SYNTAX"] } };
const policy = compile(
  {
    assets,
    notes: { access: [{ role: "r", lint: { ignore: ["UNKNOWN_TARGET"] } }], lint: { ignore: ["LITERAL_TEXT"] } },
  },
  { strict: true },
);
export const isOfLaterRelease = policy.lint().some(({ code }) => code === "NOT_YET_KNOWN");

// @ts-expect-error a mistyped code
export const mistyped: AccessDefinition = { role: "r", lint: { ignore: ["UNKNOWN_FEILD"] } };
// @ts-expect-error one code needs a list too
export const unlisted: MongalayerCollection = { access: [], lint: { ignore: "LITERAL_TEXT" } };
// @ts-expect-error a mistyped property
export const misnamed: MongalayerCollection = { access: [], lint: { ignored: [] } };
