// Compiled under `strict` by types.test.mjs. Each `@ts-expect-error` fails if the line below it compiles.
import { type Collection, type Db, type MongoClient, ObjectId } from "mongodb";
import type { Connection } from "mongoose";
import { compile, type Decision, type MongalayerCollection } from "rolepipe";
import { guardMongoose } from "rolepipe/mongoose";
import { z } from "zod";

declare const [db, client, connection]: [Db, MongoClient, Connection];
declare function library(assets: Collection<{ name: string }>): void;

const assets: MongalayerCollection<{ name: string }, { id: ObjectId }> = { access: [], mode: "report" };
const plain = compile({ assets }, { unlisted: "report", onDecision: async ({ outcome }: Decision) => outcome });
const id = new ObjectId();
library(
  plain
    .guard(db, { id }, { trusting: { assets: ["name"] }, readOnly: true })
    .asDb()
    .collection("assets"),
);
export const everything: Db = plain.bypass(db, "a migration");
plain.monitor(client)();
// @ts-expect-error: no such collection
plain.guard(db, { id }, { trusting: { asset: ["name"] } });

const payload = z.object({ id: z.string().transform((text) => new ObjectId(text)) });
const parsing = compile({ assets }, { payload, candidate: plain });
parsing.guard(db, { id: "text" });
// @ts-expect-error: the schema's input counts
parsing.guard(db, { id });
void guardMongoose(parsing, connection).runAs({ id: "text" }, () => 1, { readOnly: true });
// @ts-expect-error: likewise
void guardMongoose(parsing, connection).runAs({ id }, () => 1);
