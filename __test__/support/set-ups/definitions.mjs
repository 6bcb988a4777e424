// Ordinary ways to deploy, under which the rule and write tests must pass too.
//
// startServer    a server of its own, in place of the shared one
// preload        a module for `node --import`
// clientOptions  for every client of the tests
// userUri        the address by which the tests and the guard connect, from the administrator's
// collation      the default of every collection
// layout         how every collection is sharded
// hasTenants     the random documents get a tenant, and with `hidesTenants` no role shows it
// files          the test files, in place of the usual ones
// env            how many random cases they try
// leftOut        for each reason, the names of the tests that cannot apply
import { startCluster } from "../../../scripts/cluster.mjs";
import { startStandalone } from "../../../scripts/mongod.mjs";
import { LAYOUTS } from "../layouts.mjs";
import { restrictedUri, startRestricted, startSlotBased } from "./servers.mjs";

const WITH_INDEXES = ["model/ask-model", "model/covering-indexes"];

export const FILES = [
  "policy/roles",
  "policy/relations",
  "write/writes",
  "write/results-of-updates",
  "write/races",
  "write/pipeline-updates",
  "write/bulk-writes",
  "model/write-model",
  "read/guarded-reads",
  "read/aggregation",
  "write/stamps",
  "policy/more-relations",
  "policy/united-roles",
  "policy/unknowns",
  "policy/denials",
  "write/elements",
  "write/references",
  ...WITH_INDEXES,
];

const SEARCHES = [
  "$text",
  "$near and $nearSphere",
  "$geoNear, whose outputs cannot stand in for a field that a role reads",
];
const READS_IN_TRANSACTION = "inside a transaction, reads use a plan that is allowed there and see its writes";

const REDIRECT = new URL("redirect-driver.mjs", import.meta.url).href;

const READS = ["model/differential", "model/non-interference", "model/ask-model"];
const SHARDED = {
  startServer: () => startCluster({ quick: true }),
  env: { SHARE: "0.35" },
  files: [...READS, "model/twin-writes", "model/watch-model", "watch/shared-cursors", "model/write-model"],
};

export const SET_UPS = {
  "oldest-driver": {
    preload: REDIRECT,
    leftOut: {
      "Mongoose brings a newer driver, whose BSON values the oldest refuses": [
        "accessFilter gives a plain filter for each action, which Mongoose takes",
      ],
      "this driver's own cursors throw on next() once they are exhausted": [
        "find is a lazy cursor with the driver's methods",
      ],
    },
  },
  // The tests have driver 6, and rolepipe has driver 7.
  "second-driver": {
    preload: REDIRECT,
    leftOut: {
      "Mongoose brings a third driver, whose BSON values driver 6 refuses": [
        "accessFilter gives a plain filter for each action, which Mongoose takes",
      ],
    },
  },
  "strict-api": {
    clientOptions: { serverApi: { version: "1", strict: true } },
    leftOut: {
      "the Stable API has no text indexes, and the data of these tests needs one": SEARCHES,
      "one of its stages is $fill, which the Stable API lacks": ["the everyday stages give what they give on the view"],
    },
  },
  "secondary-preferred": {
    clientOptions: { readPreference: "secondaryPreferred" },
  },
  "restricted-user": {
    startServer: startRestricted,
    userUri: restrictedUri,
    files: FILES.filter((file) => !WITH_INDEXES.includes(file)),
    leftOut: { "this user may not create indexes": SEARCHES },
  },
  collated: {
    collation: { locale: "en", strength: 2 },
    leftOut: {
      "text and 2d indexes cannot have the collection's collation": SEARCHES,
      "its roles compare strings in ways that a read under a collation refuses": [
        "permitted gives the part of the view that may also be updated, or deleted",
      ],
      "the guard needs more commands to learn of the collation": [
        "a batch asks once for each relation, about its own keys only",
        "a write under a local role is one command",
        "a pipeline that nothing could refuse is one command",
        "iteration streams, and leaving it frees the server's cursor",
      ],
    },
  },
  "sharded-hashed": { ...SHARDED, layout: LAYOUTS.hashed },
  "sharded-ranged": { ...SHARDED, layout: LAYOUTS.ranged, hasTenants: true },
  "sharded-hidden": {
    ...SHARDED,
    layout: LAYOUTS.byTenant,
    hasTenants: true,
    hidesTenants: true,
    files: [...READS, "model/write-non-interference"],
    leftOut: {
      "watch is refused where a role hides the shard key": [
        "a change to hidden data gives no event, and changes no other event and no error",
      ],
    },
  },
  "slot-based-engine": { startServer: startSlotBased },
  standalone: {
    startServer: startStandalone,
    leftOut: {
      "a standalone server has no transactions": [
        "in a transaction every read of the check uses the session, and a rollback undoes all",
        READS_IN_TRANSACTION,
        "operations by _id share their reads and commands",
        "in the caller's transaction, a refusal after a write aborts it, and one before any does not",
      ],
      "the driver sends no read preference to a standalone server": ["options pass through, or are refused"],
    },
  },
};
