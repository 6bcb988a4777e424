import type { Document, MongoClient } from "mongodb";
import type * as Api from "../index";
import { askingCall } from "./ask/call";
import { audience, OF_AUDIENCE, OF_WHO_CAN, whoCan } from "./ask/who-can";
import { Core } from "./core";
import { warn } from "./errors";
import { requireDb } from "./guard/api/db";
import { checked } from "./guard/options";
import { termsOf } from "./guard/terms";
import { bypassedDb, requireReason } from "./report/bypass";
import { guardedDb } from "./report/modes";
import { monitor } from "./report/monitor";
import { Encoder, Mode } from "./wire/encode";
import { toExtendedJson } from "./wire/extended-json";

const MOST_EMITTED = 20;

const cores = new WeakMap<object, Core>();

export function coreOf(policy: object): Core | undefined {
  return cores.get(policy);
}

export class Policy implements Api.Policy {
  readonly #core: Core;

  constructor(collections: unknown, options: unknown) {
    this.#core = Core.compile(collections, options, coreOf);
    cores.set(this, this.#core);
    const dangers = this.#core.call("lint", {}).filter(({ failsOpen }) => failsOpen);
    for (const { code, path, message } of dangers.slice(0, MOST_EMITTED)) warn(code, `${path}: ${message}`);
    if (dangers.length > MOST_EMITTED) warn("MORE_WARNINGS", "policy.lint() lists more warnings than these");
  }

  pipeline(collection: string, payload: unknown, query?: unknown, options?: Api.PipelineOptions): Document[] {
    const stages = this.#core.planRead("pipeline", collection, payload, query, options);
    for (const one of this.#core.reporting.monitors) one.noteIssued(collection, stages);
    return stages;
  }

  pipelineJSON(collection: string, payload: unknown, query?: unknown, options?: Api.PipelineOptions): string {
    return toExtendedJson(this.pipeline(collection, payload, query, options));
  }

  explainPlan(collection: string, payload: unknown, query?: unknown, options?: Api.PipelineOptions): string {
    return this.#core.planRead("explainPlan", collection, payload, query, options);
  }

  guard(db: unknown, payload: Api.AccessPayload, options?: unknown): Api.GuardedDb {
    return guardedDb({ db: requireDb(db), terms: termsOf(this.#core, options), caller: { payload } });
  }

  bypass<Own>(db: Own | undefined, reason: unknown): Own {
    return bypassedDb(this.#core, requireDb(db), requireReason(reason, "reason")) as Own;
  }

  monitor(client: unknown): () => void {
    return monitor(this.#core, client as MongoClient);
  }

  async whoCan(db: unknown, collection: string, id: unknown, options?: unknown): Promise<Document> {
    const call = askingCall(this.#core, db, collection, checked(options, OF_WHO_CAN, "whoCan", "options"));
    return whoCan(call, id);
  }

  async audience(
    db: unknown,
    collection: string,
    id: unknown,
    payloads: unknown,
    options?: unknown,
  ): Promise<(Api.AudienceMember | null)[]> {
    const call = askingCall(this.#core, db, collection, checked(options, OF_AUDIENCE, "audience", "options"));
    return audience(call, id, payloads);
  }

  indexes(): Api.IndexAdvice[] {
    return this.#core.call("indexes", {});
  }

  prefilterFields(collection: string): string[] {
    return this.#core.call("prefilterFields", { name: new Encoder().encode(collection, Mode.Syntax) });
  }

  lint(): Api.LintWarning[] {
    return this.#core.call("lint", {}).map(({ code, path, message }) => ({ code, path, message }));
  }
}
