// Policies that allow every write. All but the last two make the guard read and check a document first. The last refuses
// much, and is only reported.
import { compile } from "rolepipe";
import { ReadWrite } from "../policies.mjs";
import { FIELDS, KEY } from "./values.mjs";

/** The target of the relation. */
export const RELATED = { keys: [{ _id: KEY.key }] };

const accept = () => true;

const ROLES = {
  schema: {},
  validator: { validators: { update: { validator: accept } } },
  validatorFields: { validators: { update: { validatorFields: ["a", "n", "tags"], validator: accept } } },
  relation: { collection: { target: "keys", targetFilter: {}, targetField: "_id", localField: "key" } },
  filter: { filter: { $nor: FIELDS.map((field) => ({ [field]: "never stored" })) } },
  plain: {},
  reported: {
    filter: { n: { $ne: 1 } },
    fields: { a: 0, b: 1, "meta.x": 0 },
    validators: { update: { validator: accept } },
  },
};

export const POLICIES = Object.keys(ROLES);

/** The collection `name` under one policy. `seen` gathers what the schema is shown. */
export function guardedBy(policy, db, name) {
  const seen = [];
  const validate = (value) => (seen.push(value), { value });
  const schema = policy === "schema" ? { "~standard": { version: 1, vendor: "test", validate } } : undefined;
  const access = [{ role: "all", document: ReadWrite, delete: true, ...ROLES[policy] }];
  const options = policy === "reported" ? { mode: "report", onDecision() {} } : {};
  const guard = compile({ [name]: { schema, access } }, options).guard(db, {});
  return { writer: guard.collection(name), seen: schema && seen };
}
