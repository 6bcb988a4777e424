// Asks the core what a user may see and save of each path. Hydration asks for every document, so the answers are cached.

import type { BoundUser, Core, Rules } from "../core";
import { ANY } from "../core/masks";
import type { HideablePaths, PathRules, PathRulesRequest } from "../core/protocol";
import { cached } from "../cached";
import type { Schema } from "./internals";

/** The keys of a Map, and a caller's own paths, could otherwise grow a cache without end. */
const MOST_CACHED = 1000;

/** Users who can have the same roles share their answers. */
const byCollection = new WeakMap<Rules, Map<string, FieldRules>>();

export class FieldRules {
  readonly #bySchema = new WeakMap<Schema, HideablePaths>();
  readonly #byPresent = new Map<string, FieldRules>();
  readonly #byPath = new Map<string, PathRules>();

  private constructor(
    private readonly core: Core,
    private readonly request: Omit<PathRulesRequest, "path">,
  ) {}

  /** Without a user, a document may have come through any role. */
  static of(core: Core, collection: string, bound: BoundUser | undefined): FieldRules {
    const [rules, roles] = [core.rules(collection), bound ? core.plan("liveRoles", bound.user, bound.encoder) : null];
    const byRoles = cached(byCollection, rules, () => new Map());
    const keys = bound?.user.keys ?? [];
    const make = (): FieldRules => new FieldRules(core, { collection, roles, keys, present: [] });
    return cached(byRoles, [roles, ...keys].join("\0"), make, MOST_CACHED);
  }

  hideableIn(schema: Schema): HideablePaths {
    return cached(this.#bySchema, schema, () => {
      const { collection, roles, keys } = this.request;
      const schemaPaths = Object.keys(schema.paths).map((path) => path.toWellFormed());
      return this.core.call("hideablePaths", { collection, roles, keys, schemaPaths });
    });
  }

  /** For a loaded document that has these hideable paths. */
  given(present: string[]): FieldRules {
    if (present.length === 0) return this;
    const make = (): FieldRules => new FieldRules(this.core, { ...this.request, present });
    return cached(this.#byPresent, present.join("\0"), make, MOST_CACHED);
  }

  at(path: string): PathRules {
    return cached(this.#byPath, path, () => this.#ask(path), MOST_CACHED);
  }

  /** The elements of an array share one answer, and so do the keys of a Map. */
  #ask(path: string): PathRules {
    const { fieldNames } = this.core.rules(this.request.collection);
    const isNamed = (name: string): boolean => fieldNames.includes(name) || this.request.keys.includes(name);
    const other = (name: string, index: number): string => (index > 0 && /^\d+$/.test(name) ? "00" : ANY);
    const parts = path.split(".").filter((name, index) => index === 0 || !/^\$?$/.test(name));
    const general = parts.map((name, index) => (isNamed(name) ? name : other(name, index))).join(".");
    return general === path ? this.core.call("pathRules", { ...this.request, path }) : this.at(general);
  }
}

/** Without the positions in arrays. The first part is a name, even if it is a number. */
export function namesOf(path: string): string[] {
  return path.split(".").filter((name, index) => index === 0 || !/^(\d*|\$)$/.test(name));
}
