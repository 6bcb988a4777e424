// node attempt.mjs <uri> <database> <name> [<size>]: makes one request, and prints what it cost.
import { readFileSync } from "node:fs";
import { monitorEventLoopDelay } from "node:perf_hooks";
import { setTimeout as sleep } from "node:timers/promises";
import { MongoClient } from "mongodb";
import { compile } from "rolepipe";
import { growingRequest } from "./growing.mjs";
import { WORST_REQUESTS } from "./requests.mjs";

function worstRequest({ rules, call, payload = () => ({ id: "ann" }) }) {
  const [user, [method, ...args]] = [payload(), call()];
  return { rules, user, bytes: JSON.stringify([user, args]).length, run: (assets) => assets[method](...args) };
}

/** On Linux, `maxRSS` starts at that of the parent. */
function peakKilobytes() {
  if (process.platform !== "linux") return process.resourceUsage().maxRSS;
  return Number(/VmHWM:\s*(\d+)/.exec(readFileSync("/proc/self/status", "utf8"))[1]);
}

const [uri, database, name, size] = process.argv.slice(2);
const { rules, user, bytes, run } = size ? growingRequest(name, Number(size)) : worstRequest(WORST_REQUESTS[name]);
const client = await new MongoClient(uri, { w: 1 }).connect();
const assets = compile({ assets: rules }).guard(client.db(database), user).collection("assets");

const delays = monitorEventLoopDelay({ resolution: 1 });
delays.enable();
await sleep(20);
const [before, start] = [process.memoryUsage.rss(), performance.now()];
const result = run(assets);
const outcome = await Promise.resolve(result.toArray?.() ?? result).then(
  () => "done",
  (error) => `${error.name} ${error.code}`,
);
const ms = performance.now() - start;
await sleep(20);
const megabytes = Math.max(0, peakKilobytes() * 1024 - before) / 1e6;
console.log(JSON.stringify({ bytes, outcome, ms, longestTurnMs: delays.max / 1e6, megabytes }));
await client.close();
