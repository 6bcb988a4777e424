import { createHash } from "node:crypto";

const SECONDS_PER_CASE = 1.5;
const [FEWEST_ROUNDS, MOST_ROUNDS] = [3, 101];
const TIME_LIMIT_EXPIRED = 50;

export const median = (numbers) => numbers.toSorted((a, b) => a - b)[numbers.length >> 1];

async function timed(action) {
  const start = performance.now();
  const result = await action();
  return { ms: performance.now() - start, result };
}

/** The server's own counters, which take in every sub-pipeline and every round trip. */
async function examined(db) {
  const { scanned, scannedObjects } = (await db.admin().serverStatus()).metrics.queryExecutor;
  return { keys: scanned, documents: scannedObjects };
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
export async function race(db, contenders, { isOrdered = true, compares = true } = {}) {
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
    for (const name of round % 2 ? running.toReversed() : running) {
      const before = round === 0 && (await examined(db));
      entries[name].times.push((await timed(contenders[name])).ms);
      const after = before && (await examined(db));
      if (after)
        Object.assign(entries[name], { keys: after.keys - before.keys, documents: after.documents - before.documents });
    }
  }
  for (const entry of Object.values(entries)) entry.ms = median(entry.times);
  return { ...entries, ratio: entries.rolepipe.ms / entries.byHand.ms };
}
