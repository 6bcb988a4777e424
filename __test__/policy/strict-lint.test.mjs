// Under `strict`, a warning that can fail open is a ConfigError, unless the config ignores it.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { compile, ConfigError } from "rolepipe";
import { z } from "zod";
import { None, owner, Read, ReadWrite, uploader } from "../support/policies.mjs";

const strict = { strict: true };
const through = (more) => ({ ...owner, collection: { ...owner.collection, ...more } });
const projects = { access: [{ ...uploader, document: ReadWrite }] };

/** By its code: a config with that one warning, which is about `role`. */
const CASES = {
  SHADOWED_ROLE: { earlier: [{ role: "all" }], role: { ...uploader, document: None } },
  ROLE_ESCALATION: {
    earlier: [{ role: "editor", filter: { open: true }, document: ReadWrite, delete: true }],
    role: { ...uploader, document: ReadWrite },
  },
  WRITABLE_TARGET_FIELD: { role: through({ targetField: "key" }), others: { projects } },
  UNKNOWN_FIELD: { role: uploader, schema: z.object({ uploaderId: z.string() }) },
  UNKNOWN_TARGET: { role: through({ target: "project" }), others: { projects } },
  EMPTY_TARGET_FILTER: { role: through({ targetFilter: {} }) },
  LITERAL_TEXT: { role: { role: "r", filter: { author: "$approver" } } },
  FOREIGN_SYNTAX: { role: { role: "r", fields: { "pii.**": None } } },
  UNKNOWN_LIFTS_ROLE: {
    role: { role: "outsider", filter: { tenant: { $ne: "%%user.tenant" } }, document: None },
    later: [{ role: "all" }],
  },
  TRANSFERABLE_KEY: { role: { ...uploader, document: ReadWrite, allowTransfer: true } },
};

function configOf({ earlier = [], role, later = [], schema, others }, { ofRole, ofCollection } = {}) {
  return {
    assets: { schema, access: [...earlier, { ...role, lint: ofRole }, ...later], lint: ofCollection },
    ...others,
  };
}

function refusalOf(config, options) {
  let refusal;
  assert.throws(
    () => compile(config, options),
    (error) => (refusal = error) instanceof ConfigError && error.code === "INVALID_CONFIG",
  );
  return refusal;
}

for (const [code, parts] of Object.entries(CASES)) {
  test(`${code} is refused under strict, until its role or its collection ignores it`, (t) => {
    const emitted = t.mock.method(process, "emitWarning", () => {}).mock;
    const [warning, ...more] = compile(configOf(parts), { strict: false }).lint();
    assert.deepEqual([warning.code, more, emitted.callCount()], [code, [], 1]);

    const rest = { ignore: Object.keys(CASES).filter((other) => other !== code) };
    const { path, message } = refusalOf(configOf(parts, { ofRole: rest, ofCollection: rest }), strict);
    assert.equal(path, warning.path);
    for (const part of [warning.message, `the role "${parts.role.role}" lint: { ignore: ["${code}"] }`])
      assert.ok(message.includes(part), message);

    for (const place of ["ofRole", "ofCollection"]) {
      for (const options of [strict, undefined])
        assert.deepEqual(compile(configOf(parts, { [place]: { ignore: [code] } }), options).lint(), []);
    }
    assert.equal(emitted.callCount(), 1);
  });
}

test("the manual lists just those codes, and all are accepted in ignore with ARRAY_AT_KEY", () => {
  const manual = readFileSync(new URL("../../docs/roles.md", import.meta.url), "utf8");
  const listed = [...manual.matchAll(/^\| `([A-Z_]+)` +\| (yes|if it restricts) /gm)].map(([, code]) => code);
  assert.deepEqual(listed, Object.keys(CASES));
  const lint = { ignore: [...listed, "ARRAY_AT_KEY"] };
  assert.deepEqual(compile({ assets: { lint, access: [{ role: "r", lint }] } }, strict).lint(), []);
});

test("a role that is merely never used is linted, and not refused", () => {
  const { code } = compile(
    { assets: { access: [{ role: "all" }, { ...uploader, document: Read }] } },
    strict,
  ).lint()[0];
  assert.equal(code, "SHADOWED_ROLE");
});

test("an ignore reaches no other role or collection, and a role's does not reach the stamps", () => {
  const lint = { ignore: ["FOREIGN_SYNTAX"] };
  const role = (name, more) => ({ role: name, filter: { [name]: "{{user.id}}" }, ...more });
  const roles = refusalOf(
    { a: { lint, access: [role("x")] }, b: { access: [role("x", { lint }), role("y"), role("z")] } },
    strict,
  );
  assert.equal(roles.path, "b.access[1].filter");
  assert.match(roles.message, /lists this and 1 more \(/);

  const stamped = { stamps: { create: { by: "{{user.id}}" } }, access: [role("x", { lint })] };
  const { path, message } = refusalOf({ a: stamped }, strict);
  assert.equal(path, "a.stamps.create.by");
  assert.match(message, /give the collection lint/);
  assert.deepEqual(compile({ a: { ...stamped, lint } }, strict).lint(), []);
});

test("a malformed lint is refused, strict or not", () => {
  const cases = [
    [{ ignore: ["LITERAL_TEXT", "UNKNOWN_FEILD"] }, "lint.ignore[1]", 'did you mean "UNKNOWN_FIELD"?'],
    [{ ignore: ["literal_text"] }, "lint.ignore[0]", 'did you mean "LITERAL_TEXT"?'],
    [{ ignore: ["*"] }, "lint.ignore[0]", "expected one of"],
    [{ ignore: "LITERAL_TEXT" }, "lint.ignore", "an array"],
    [{ ignored: [] }, "lint.ignored", 'did you mean "ignore"?'],
    [false, "lint", "an object"],
  ];
  for (const [lint, at, hint] of cases) {
    for (const [place, start] of Object.entries({ ofRole: "assets.access[0]", ofCollection: "assets" })) {
      const { path, message } = refusalOf(configOf({ role: uploader }, { [place]: lint }));
      assert.equal(path, `${start}.${at}`);
      assert.ok(message.includes(hint), message);
    }
  }
});
