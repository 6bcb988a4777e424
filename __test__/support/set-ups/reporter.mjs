// A test reporter that gives one line of JSON for each test, for the parent process to read.
import { inspect } from "node:util";

export default async function* report(events) {
  for await (const { type, data } of events) {
    if (type !== "test:pass" && type !== "test:fail") continue;
    const { error } = data.details;
    if (error?.failureType === "subtestsFailed") continue;
    yield `${JSON.stringify({ name: data.name, failure: error && inspect(error.cause ?? error, { depth: 1 }) })}\n`;
  }
}
