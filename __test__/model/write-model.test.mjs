// Random writes by several users, against an independent model. `CASES=5000` runs more.
import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect } from "node:util";
import { compile } from "rolepipe";
import { shrunk } from "../support/adaptive.mjs";
import { ids, keepUnsharded, load, stored, testDatabase } from "../support/database.mjs";
import { seeded, worldSeeds } from "../support/random.mjs";
import { payloadOf, policyConfig, randomData, randomWrite, send } from "../support/random-writes.mjs";
import { writeModel } from "../support/write-model.mjs";

const STEPS = 30;
const [{ db }, { db: modelDb }] = [await testDatabase({ w: 1 }), await testDatabase({ w: 1 })];

keepUnsharded(modelDb);

test("after each random write, the collection is what the model says", async (t) => {
  const tally = { written: 0, refused: 0, missed: 0 };
  for (const [seed, richness] of worldSeeds(10, STEPS)) {
    const r = seeded(seed);
    const config = policyConfig(r, richness);
    const { related, assets } = randomData(r);
    await load(db, { ...related, assets });
    await load(modelDb, related);
    const [policy, model] = [
      compile(config, seed % 2 ? shrunk(seeded(seed)) : {}),
      writeModel(modelDb, config, assets),
    ];

    for (let step = 0; step < STEPS; step++) {
      const [write, payload, before] = [randomWrite(r, richness), payloadOf(r), model.documents()];
      const guarded = policy.guard(db, payload).collection("assets");
      if (step % 10 === 0) {
        const [deletable, permitted] = [await model.mayDelete(payload), await guarded.permissions(ids(before))];
        assert.deepEqual(
          permitted.map((one) => one?.delete),
          ids(before).map((_id) => deletable.get(_id)),
          `seed ${seed}`,
        );
      }
      const wanted = await model.apply(write, payload);
      if (write.documents?.length === 1 && !wanted.refused?.includes("failed"))
        assert.equal(await guarded.canInsert(write.documents[0]), !wanted.refused, `seed ${seed}, step ${step}`);
      const actual = await send(guarded, write, step % 3 === 0).catch((error) => error);
      const after = await stored(db, "assets");
      if (/different places in a tree/.test(actual.message)) {
        // The manual refuses this, and the model does not know it.
        assert.deepEqual(after, before);
        break;
      }
      const context = () =>
        inspect(
          {
            seed,
            step,
            write,
            payload,
            wanted,
            actual,
            richness,
            rules: { ...config.assets, schema: Boolean(config.assets.schema) },
            document: before.find(({ _id }) => _id === write.filter?._id),
          },
          { depth: null, breakLength: 160, compact: 20 },
        );
      const kind = ["MongoServerError", "MongoBulkWriteError", "QueryError"].includes(actual.name)
        ? "failed"
        : actual.name;
      if (
        wanted.refused
          ? !wanted.refused.includes(kind)
          : Object.entries(wanted).some(([key, count]) => actual[key] !== count) || kind
      )
        assert.fail(context());
      // As on a bare collection, a batch that the server itself fails may be written in part.
      if (actual.name?.startsWith("Mongo") && (write.many || write.documents)) await load(db, { assets: before });
      else assert.deepEqual(after, model.documents(), context());
      tally[
        wanted.refused
          ? "refused"
          : before === model.documents() ||
              wanted.matchedCount + wanted.upsertedCount === 0 ||
              wanted.deletedCount === 0
            ? "missed"
            : "written"
      ]++;
    }
  }
  t.diagnostic(inspect(tally));
  assert.ok(tally.written > STEPS && tally.refused > STEPS);
});
