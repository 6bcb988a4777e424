import { figure } from "../report.mjs";
import { ALLOWANCE, countedReads, load } from "./count.mjs";

const SEEDS = 30;
const MOST = 3;

/** One row for each kind of query, with its worst case. */
export async function reportCliffs(report, only, scratch) {
  const heads = ["guarded", "guarded, again", "`pipeline()`"].map((way) => `${way} ÷ best strategy`);
  report.table(
    "Keys and documents examined, at worst",
    "query",
    "cases",
    ...heads,
    "guarded, again ÷ given the `_id`s",
  );
  if (!only.test(report.title)) return;
  const [db, byKind] = [scratch.client.db(`${scratch.databaseName}_cliffs`), new Map()];
  try {
    await load(db);
    for (let seed = 1; seed <= SEEDS; seed++) {
      for await (const { kind, counts, best } of countedReads(db, seed, { maxTimeMS: 1000 })) {
        const ratio = (way, to) => (counts[way] + ALLOWANCE) / (to + ALLOWANCE);
        const ratios = [
          ratio("auto", best),
          ratio("again", best),
          ratio("pipeline", best),
          ratio("again", counts.bare),
        ];
        byKind.set(kind, [...(byKind.get(kind) ?? []), ratios]);
      }
    }
  } finally {
    await db.dropDatabase();
  }
  for (const [kind, cases] of [...byKind].sort(([a], [b]) => a.localeCompare(b))) {
    const [first, again, pipeline, bare] = cases[0].map((_, column) =>
      Math.max(...cases.map((one) => one[column] || 0)),
    );
    const ours = [figure(first), report.atMost(MOST, again), figure(pipeline)];
    report.row(kind.replace(/\$\w+|_id/g, "`$&`"), cases.length, ...ours, figure(bare));
  }
}
