// `pipeline()` cannot know which driver will run its result, and each refuses values that do not report its own version of
// `bson`. So these values report the version of their caller. They are copies, of the installed driver's classes.

import { readFileSync } from "node:fs";
import { pathToFileURL } from "node:url";
import { BSON } from "mongodb";
import { cached } from "../cached";
import { INSTALLED_VERSION, posing, remade, withBsonValues } from "./other-copies";

const IN_BSON_PACKAGE = /[\\/]bson[^\\/]*[\\/]lib[\\/]bson\.[\w.]+$/;

const versionsByFile = new Map<string, number>();
let lastVersion = INSTALLED_VERSION;

function versionOf(file: string): number {
  if (!IN_BSON_PACKAGE.test(file)) return INSTALLED_VERSION;
  try {
    const manifest = new URL("../package.json", file.startsWith("file:") ? file : pathToFileURL(file));
    return Number.parseInt((JSON.parse(readFileSync(manifest, "utf8")) as { version: string }).version);
  } catch {
    return INSTALLED_VERSION;
  }
}

function callerVersion(): number {
  const { prepareStackTrace, stackTraceLimit } = Error;
  const holder: { stack?: NodeJS.CallSite[] } = {};
  // These fail quietly where the intrinsics are frozen.
  Reflect.set(Error, "prepareStackTrace", (_: Error, sites: NodeJS.CallSite[]) => sites);
  Reflect.set(Error, "stackTraceLimit", 1);
  Error.captureStackTrace(holder, callerVersion);
  const file = holder.stack?.[0]?.getFileName?.() ?? "";
  Reflect.set(Error, "prepareStackTrace", prepareStackTrace);
  Reflect.set(Error, "stackTraceLimit", stackTraceLimit);
  return (lastVersion = cached(versionsByFile, file, versionOf));
}

const DETECTED: PropertyDescriptor = { get: callerVersion };
/** Detection takes microseconds. A list is serialized in one go, so only its first value needs it. */
const LAST_DETECTED: PropertyDescriptor = { get: () => lastVersion };

/** For one value, or a list of them. */
export function portable<T>(data: T): T {
  if (typeof data !== "object") return data;
  let count = 0;
  return withBsonValues(data, (value) => posing(remade(value, BSON, portable), count++ > 0 ? LAST_DETECTED : DETECTED));
}
