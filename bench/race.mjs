import { createHash } from "node:crypto";
import { TIME_LIMIT_EXPIRED } from "./rivals.mjs";

const [FEWEST_ROUNDS, MOST_ROUNDS] = [3, 101];
/** A rival that takes this many times as long as the quickest cannot be the best, and gets no more turns. */
const HOPELESS = 4;
const SHORTEST_LIMIT_MS = 100;

export const median = (numbers) => numbers.toSorted((a, b) => a - b)[numbers.length >> 1];

/** Whoever always follows a slow rival would always find the caches cold. */
const shuffled = (items) =>
  items
    .map((item) => [Math.random(), item])
    .sort(([a], [b]) => a - b)
    .map(([, item]) => item);

/** With `hasSetUp`, the action gives what to `run` under the clock, and how to `close` afterwards. */
async function timed(action, hasSetUp, measured) {
  const { run, close } = hasSetUp ? await action() : { run: action };
  const start = performance.now();
  try {
    const result = await (measured ? measured(run) : run());
    return { ms: performance.now() - start, result };
  } finally {
    await close?.();
  }
}

function digest(result, isOrdered) {
  const lines = [result].flat().map((document) => JSON.stringify(document));
  return createHash("sha256")
    .update((isOrdered ? lines : lines.sort()).join())
    .digest("hex");
}

/**
 * Runs `ours` and `rivals` in turns, and gives each one's median time by name, with the name of the best rival. All must
 * give the same result. Each rival after the first is given a time limit, and has no figure if it passes that. `commandsOf`
 * counts the commands of an action, which is done for the guarded one and the best rival.
 */
export async function race(one, { seconds = 1.2, commandsOf } = {}) {
  const { ours, rivals, hasSetUp, isOrdered = true, compares = true, warmUps = 0, mostRounds = MOST_ROUNDS } = one;
  const { fewestRounds = FEWEST_ROUNDS } = one;
  const contenders = { ...rivals, ...ours };
  for (let round = 0; round < warmUps; round++) for (const action of Object.values(contenders)) await action();
  const [times, digests] = [{}, new Set()];
  const quickest = () => Math.min(...Object.keys(rivals).flatMap((name) => times[name] ?? []));
  const turn = async (name) => {
    const limit = Math.ceil(Math.min(60_000, Math.max(SHORTEST_LIMIT_MS, HOPELESS * quickest())));
    try {
      const { ms, result } = await timed(() => contenders[name](limit), hasSetUp);
      if (compares && !times[name]) digests.add(digest(result, isOrdered));
      (times[name] ??= []).push(ms);
    } catch (error) {
      if (error.code !== TIME_LIMIT_EXPIRED) throw error;
    }
  };
  for (const name of Object.keys(contenders)) await turn(name);
  if (digests.size > 1) throw new Error("the contenders' results differ");

  const hasChance = (name) =>
    name in ours || times[name].length < 2 || Math.min(...times[name]) < HOPELESS * quickest();
  const end = performance.now() + seconds * 1000;
  for (let round = 0; round < fewestRounds || (round < mostRounds && performance.now() < end); round++) {
    for (const name of shuffled(Object.keys(times).filter(hasChance))) await turn(name);
  }
  // The first turn only warms up.
  const ms = Object.fromEntries(Object.entries(times).map(([name, all]) => [name, median(all.slice(1)) ?? all[0]]));
  const [best] = Object.keys(rivals)
    .filter((name) => name in ms)
    .sort((a, b) => ms[a] - ms[b]);
  const commands = [];
  for (const name of commandsOf && ours.guarded ? ["guarded", best] : [])
    commands.push((await timed(() => contenders[name](60_000), hasSetUp, commandsOf)).result);
  return { ms, best, commands };
}

const [IN_FLIGHT, BURST_MS, BURSTS] = [32, 700, 3];

/** Each contender's median number of requests a second, with 32 of them in flight. */
export async function throughput(contenders) {
  const rates = {};
  for (let burst = 0; burst < BURSTS; burst++) {
    for (const [name, action] of Object.entries(contenders)) {
      const start = performance.now();
      let done = 0;
      const client = async () => {
        for (; performance.now() < start + BURST_MS; done++) await action(60_000);
      };
      await Promise.all(Array.from({ length: IN_FLIGHT }, client));
      (rates[name] ??= []).push((1000 * done) / (performance.now() - start));
    }
  }
  return Object.fromEntries(Object.entries(rates).map(([name, all]) => [name, median(all)]));
}
