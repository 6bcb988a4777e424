// Finds the commands that have gone round the guard, by the driver's command events.

import { createHash } from "node:crypto";
import type { CommandStartedEvent, Document, MongoClient } from "mongodb";
import type { Core } from "../core";
import { ConfigError } from "../errors";
import { isAccounted } from "../guard/accounted";
import { isHeard, PendingDecision } from "../guard/decisions";
import { serialize } from "../wire/values";
import { reachedBy } from "./reach";

/** The commands that read or write the documents of the collection that they name. */
// prettier-ignore
const ON_DOCUMENTS = new Set([
  "find", "aggregate", "count", "distinct", "insert", "update", "delete", "findAndModify", "findandmodify", "mapReduce",
  "drop",
]);
const WHOLE_DATABASE = "$cmd";
const MOST_ISSUED = 10_000;

export function monitor(core: Core, client: MongoClient): () => void {
  if (typeof client?.on !== "function" || !client.options?.monitorCommands)
    throw new ConfigError(
      "INVALID_CONFIG",
      "expected a MongoClient that has monitorCommands: true. Mongoose has its client only once you have called connect",
      "client",
    );
  const issued = new IssuedPipelines();
  const listener = ({ commandName, command }: CommandStartedEvent): void => {
    if (isAccounted() || !isHeard(core)) return;
    for (const collection of new Set(touchedBy(core, commandName, command, issued)))
      if (core.has(collection) || collection === WHOLE_DATABASE)
        new PendingDecision(core, { collection, operation: commandName }).publish({ outcome: "unguarded" });
  };
  client.on("commandStarted", listener);
  // The candidate's guard sends commands too.
  const policies = [core, core.reporting.candidate];
  for (const one of policies) one?.reporting.monitors.add(issued);
  return () => {
    client.off("commandStarted", listener);
    for (const one of policies) one?.reporting.monitors.delete(issued);
  };
}

const collectionOf = (namespace: string): string => namespace.slice(namespace.indexOf(".") + 1);

function touchedBy(core: Core, name: string, command: Document, issued: IssuedPipelines): string[] {
  const own = command[name];
  try {
    if (name === "bulkWrite") return command.nsInfo.map(({ ns }: Document) => collectionOf(ns));
    if (name === "renameCollection") return [own, command.to].map(collectionOf);
    if (name !== "aggregate") return ON_DOCUMENTS.has(name) ? [own] : [];
    if (own === 1 && command.pipeline[0]?.$changeStream) return [WHOLE_DATABASE];
    const known = issued.startOf(own, command.pipeline);
    return [...(known === undefined ? [own] : []), ...reachedBy(core, command.pipeline.slice(known))];
  } catch {
    // The command is malformed, and an error here would be the application's.
    return [own];
  }
}

/** The latest results of `pipeline()`, as hashes. */
class IssuedPipelines {
  readonly #hashes = new Set<string>();
  readonly #lengths = new Set<number>();

  noteIssued(collection: string, pipeline: Document[]): void {
    const hash = hashOf(collection, pipeline);
    this.#hashes.delete(hash);
    this.#hashes.add(hash);
    this.#lengths.add(pipeline.length);
    if (this.#hashes.size > MOST_ISSUED) this.#hashes.delete(this.#hashes.values().next().value!);
  }

  /** How many of the first stages are such a result. */
  startOf(collection: string, pipeline: Document[]): number | undefined {
    const longestFirst = [...this.#lengths].filter((length) => length <= pipeline.length).sort((a, b) => b - a);
    return longestFirst.find((length) => this.#hashes.has(hashOf(collection, pipeline.slice(0, length))));
  }
}

function hashOf(collection: string, pipeline: Document[]): string {
  return createHash("sha256").update(serialize({ collection, pipeline })).digest("base64");
}
