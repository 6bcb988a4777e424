// The bare driver is the oracle: under a policy that allows everything, a write stores the same bytes and gives
// the same answer. `CASES=5000` runs more, and `SEED=7 CASES=1` runs one of each random kind.
import assert from "node:assert/strict";
import { test } from "node:test";
import { setUp, testDatabase } from "../support/database.mjs";
import { seeded, seeds } from "../support/random.mjs";
import { bulkCase } from "../support/twin/bulks.mjs";
import { collationCase } from "../support/twin/collations.mjs";
import { differenceOf, isAsOnShards, isLeftOpenAfter6 } from "../support/twin/differences.mjs";
import { pipelineCase } from "../support/twin/pipelines.mjs";
import { POLICIES } from "../support/twin/policies.mjs";
import { replacementCase } from "../support/twin/replacements.mjs";
import { reportOf } from "../support/twin/report.mjs";
import { positionalProjectionCase, PROJECTION_CASES, returningCase } from "../support/twin/returning.mjs";
import { openSides } from "../support/twin/sides.mjs";
import { uniqueCase } from "../support/twin/unique.mjs";
import { FLAWED_CASES, operatorCase, positionalCase } from "../support/twin/updates.mjs";
import { UPSERT_CASES, upsertCase } from "../support/twin/upserts.mjs";

const { db } = await testDatabase({ w: 1 });
const run = await openSides(db);
const [major] = (await db.admin().serverInfo()).versionArray;

const random = (count, make) => seeds(count).map((seed) => [seed, make(seeded(seed))]);
const listed = (cases) => [...cases.entries()];

/** The schema makes the guard work out every result, so each case runs under it, and in report mode. The others take turns. */
const OTHERS = POLICIES.filter((policy) => !["schema", "reported"].includes(policy));
const policiesFor = (seed) => ["schema", "reported", OTHERS[seed % OTHERS.length]];

/** After a failure in a transaction, the driver goes on with an unordered one, and reports that the transaction is gone. */
const orderedBulkCase = (r) => bulkCase(r, true);

/** Report mode has none of the guard's documented differences. */
function anyDifference(write, driver, actual) {
  if (driver.answer === actual.answer && driver.after.bytes === actual.after.bytes) return undefined;
  return differenceOf(write, driver, actual) ?? "not as on the driver";
}

const KINDS = {
  "upserts with each form of filter": listed(UPSERT_CASES),
  "random upserts": random(100, upsertCase),
  replacements: random(60, replacementCase),
  "update operators": random(220, operatorCase),
  "positional updates": random(90, positionalCase),
  "updates that the server fails": listed(FLAWED_CASES),
  "writes under a unique index": random(60, uniqueCase),
  "writes that return a document": random(130, returningCase),
  "each form of projection": listed(PROJECTION_CASES),
  "positional projections": random(60, positionalProjectionCase),
  "pipeline updates": random(150, pipelineCase),
  "calls with a collation": random(100, collationCase),
  "bulk writes": random(120, bulkCase),
  "writes in the caller's transaction": random(120, (r) => ({
    ...r.pick([operatorCase, positionalCase, upsertCase, pipelineCase, uniqueCase, orderedBulkCase])(r),
    isInTransaction: true,
  })),
};

for (const [name, cases] of Object.entries(KINDS)) {
  test(`${name} do as the driver does`, async (t) => {
    const mismatches = [];
    const tally = { written: 0, failed: 0, unchanged: 0 };
    for (const [seed, write] of cases) {
      const policies = policiesFor(seed);
      const [wanted, ...actuals] = await Promise.all(["driver", ...policies].map((side) => run(side, write)));
      const [{ error, before, after }] = wanted;
      tally[error ? "failed" : before.bytes === after.bytes ? "unchanged" : "written"]++;
      for (const [index, actual] of actuals.entries()) {
        const kinds = wanted.map((driver, time) =>
          (policies[index] === "reported" ? anyDifference : differenceOf)(write, driver, actual[time]),
        );
        // After one difference, the sides no longer start from the same documents.
        const time = kinds.findIndex(Boolean);
        const found = { kind: kinds[time], seed, policy: policies[index], time, write };
        if (major > 6 && isLeftOpenAfter6(write, found.kind)) continue;
        if (found.kind && setUp.layout && isAsOnShards(write, await run("sharded driver", write), actual)) continue;
        if (found.kind) mismatches.push({ ...found, driver: wanted[time], guarded: actual[time] });
      }
    }
    t.diagnostic(JSON.stringify(tally));
    if (mismatches.length > 0) assert.fail(reportOf(mismatches));
    assert.ok(cases.length < 20 || tally.written + tally.failed > cases.length / 3, "too many cases do nothing");
  });
}
