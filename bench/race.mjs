import { createHash } from "node:crypto";
import { examined } from "../scripts/examined.mjs";

const SECONDS_PER_CASE = 1.5;
const [FEWEST_ROUNDS, MOST_ROUNDS] = [3, 101];
const TIME_LIMIT_EXPIRED = 50;

export const median = (numbers) => numbers.toSorted((a, b) => a - b)[numbers.length >> 1];

async function timed(action) {
  const start = performance.now();
  const result = await action();
  return { ms: performance.now() - start, result };
}

function digest(result, isOrdered) {
  const lines = [result].flat().map((document) => JSON.stringify(document));
  return createHash("sha256")
    .update((isOrdered ? lines : lines.sort()).join())
    .digest("hex");
}

/**
 * Runs the contenders in turns, and gives each one's median. All must give the same result.
 * One that passes its time limit is left out.
 */
export async function race(db, contenders, { isOrdered = true, compares = true, warmUps = 0 } = {}) {
  // A plan cached for the last case's user would slow both sides, and by chance.
  await db.command({ planCacheClear: "assets" });
  for (let round = 0; round < warmUps; round++) for (const action of Object.values(contenders)) await action();
  const entries = {};
  for (const [name, action] of Object.entries(contenders)) {
    try {
      const { ms, result } = await timed(action);
      entries[name] = { first: ms, times: [], digest: compares && digest(result, isOrdered), count: result?.length };
    } catch (error) {
      if (error.code !== TIME_LIMIT_EXPIRED) throw error;
    }
  }
  if (new Set(Object.values(entries).map((entry) => entry.digest)).size > 1)
    throw new Error("the contenders' results differ");

  const names = Object.keys(entries);
  const perRound = entries.rolepipe.first + entries.byHand.first;
  const rounds = Math.max(FEWEST_ROUNDS, Math.min(MOST_ROUNDS, Math.floor((SECONDS_PER_CASE * 1000) / perRound) | 1));
  for (let round = 0; round < rounds; round++) {
    // A contender that is far slower gets fewer turns.
    const running = names.filter((name) => round < FEWEST_ROUNDS || entries[name].first < 10 * perRound);
    for (const name of round % 2 ? running.toReversed() : running)
      entries[name].times.push((await timed(contenders[name])).ms);
  }
  for (const name of ["rolepipe", "byHand"]) Object.assign(entries[name], await examined(db, contenders[name]));
  for (const entry of Object.values(entries)) entry.ms = median(entry.times);
  return { ...entries, ratio: entries.rolepipe.ms / entries.byHand.ms };
}
