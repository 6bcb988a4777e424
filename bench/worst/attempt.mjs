// node attempt.mjs <uri> <database> <name>: makes one of the worst requests, and prints what it cost.
import { monitorEventLoopDelay } from "node:perf_hooks";
import { setTimeout as sleep } from "node:timers/promises";
import { MongoClient } from "mongodb";
import { compile } from "rolepipe";
import { WORST_REQUESTS } from "./requests.mjs";

const [uri, database, name] = process.argv.slice(2);
const { rules, call, payload = () => ({ id: "ann" }) } = WORST_REQUESTS[name];
const client = await new MongoClient(uri, { w: 1 }).connect();
const user = payload();
const assets = compile({ assets: rules }).guard(client.db(database), user).collection("assets");
const [method, ...args] = call();
const bytes = JSON.stringify([user, args]).length;

const delays = monitorEventLoopDelay({ resolution: 1 });
delays.enable();
await sleep(20);
const before = process.memoryUsage.rss();
const result = assets[method](...args);
const outcome = await (result.toArray?.() ?? result).then(
  () => "done",
  (error) => `${error.name} ${error.code}`,
);
await sleep(20);
const megabytes = Math.max(0, process.resourceUsage().maxRSS * 1024 - before) / 1e6;
console.log(JSON.stringify({ bytes, outcome, longestTurnMs: delays.max / 1e6, megabytes }));
await client.close();
