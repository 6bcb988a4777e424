import type { Db, Document } from "mongodb";
import type * as Api from "../index";
import { Core } from "./core";
import { QueryError } from "./errors";
import { GuardedCollection } from "./guard/collection";
import { Request } from "./request";
import { toExtendedJson } from "./wire/extended-json";

export class Policy implements Api.Policy {
  readonly #core: Core;

  constructor(collections: unknown, options: unknown) {
    this.#core = new Core(collections, options);
  }

  pipeline(collection: string, payload: unknown, query?: unknown, options?: Api.PipelineOptions): Document[] {
    return this.#core.pipeline(this.#core.rules(collection), payload, query, options);
  }

  pipelineJSON(collection: string, payload: unknown, query?: unknown, options?: Api.PipelineOptions): string {
    return toExtendedJson(this.pipeline(collection, payload, query, options));
  }

  guard(db: Db, payload: Api.AccessPayload): Api.GuardedDb {
    if (typeof db?.collection !== "function" || typeof db.databaseName !== "string") {
      throw new QueryError(
        "INVALID_QUERY",
        "expected the driver's Db, as from client.db() or Mongoose's connection.db",
        "db",
      );
    }
    return {
      collection: (name: string) => {
        const rules = this.#core.rules(name);
        return new GuardedCollection({
          core: this.#core,
          rules,
          db,
          collection: db.collection(name),
          payload,
        });
      },
    };
  }

  indexes(): Api.IndexAdvice[] {
    return this.#core.call("indexes", new Request());
  }

  lint(): Api.LintWarning[] {
    return this.#core.call("lint", new Request());
  }
}
