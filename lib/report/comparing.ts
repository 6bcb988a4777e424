// What a read would lose under a policy. The guard and the baseline both read, and their answers are compared.

import type { Document } from "mongodb";
import type { HideablePathsRequest } from "../core/protocol";
import { isDocument, queryText } from "../core/query";
import { GuardedCollection } from "../guard/api/collection";
import type { Call } from "../guard/call";
import { type Outcome, spelledPath } from "../guard/decisions";
import { type Options, pick, SEMANTIC } from "../guard/options";
import { keyOfId } from "../guard/write/ids";
import { entriesOf, isPlainObject } from "../wire/values";
import { reachedBy } from "./reach";

/** No more documents of one call are compared. */
export const MOST_DOCUMENTS = 1000;
const MOST_PATHS = 100;
const ONLY_ID = { _id: 1 };
const SHARED = [...SEMANTIC, "hint", "comment", "maxTimeMS", "ignoreUndefined", "readPreference", "readConcern"];

/** What the driver's collection and the guarded one have in common. */
export interface Reader {
  find(filter: any, options: Options): { toArray(): Promise<any[]> };
  aggregate(stages: any, options: Options): AsyncIterable<any>;
  countDocuments(filter: any, options: Options): Promise<number>;
  distinct(key: any, filter: any, options: Options): Promise<unknown[]>;
}

/** `fields` are paths as the documents have them. */
export interface Loss {
  documents: number;
  fields: string[];
}

const NO_LOSS: Loss = { documents: 0, fields: [] };

export const undetermined = (reason: string): Outcome => ({ outcome: "undetermined", reason });
const DIFFERS = undetermined("its result differs, though nothing is seen to be lost");
export const TOO_MANY = undetermined(`it has more than ${MOST_DOCUMENTS} documents`);

export function among(filter: unknown, ids: unknown[]): Document {
  return { $and: [filter ?? {}, { _id: { $in: ids } }] };
}

export class Comparison {
  readonly #guarded: Reader;
  readonly #options: Options;

  /** `call` has a dry guard of the policy to judge by. `baseline` gives what the call really gets. */
  constructor(
    private readonly call: Call,
    private readonly baseline: Reader,
  ) {
    this.#guarded = new GuardedCollection(call.guard);
    this.#options = pick(call.options, SHARED);
  }

  /** "Narrowed" if anything is lost. */
  outcomeOf(losses: Loss[], otherwise: Outcome = { outcome: "allowed" }): Outcome {
    const documents = losses.reduce((sum, loss) => sum + loss.documents, 0);
    const paths = new Set(losses.flatMap(({ fields }) => fields));
    const fields = [...new Set(Array.from(paths, (path) => spelledPath(this.call.guard.rules, path)))].sort();
    return documents + fields.length > 0 ? { outcome: "narrowed", hidden: { documents, fields } } : otherwise;
  }

  /** The first documents that the call really gets: at most one more than are compared. */
  first(filter: unknown, { sort, skip, limit, projection }: Options, reader = this.baseline): Promise<Document[]> {
    const most = Math.min(Math.abs(Number(limit)) || Infinity, MOST_DOCUMENTS + 1);
    const window = pick({ sort, skip, projection: withId(projection) }, ["sort", "skip", "projection"]);
    return reader.find(filter ?? {}, { ...this.#options, ...window, limit: most }).toArray();
  }

  async ids(filter: unknown, window: Options, reader = this.baseline): Promise<unknown[]> {
    return idsOf(await this.first(filter, { ...window, projection: ONLY_ID }, reader));
  }

  /** It is given how many documents the caller has taken. */
  async find(filter: unknown): Promise<(count: number) => Outcome> {
    const { options } = this.call;
    const paths = this.hiddenPaths(filter, options.sort);
    const given = await this.first(filter, options).catch(async (error: unknown) => {
      // The guard's refusal comes before any error of the server's.
      await this.lossesOf(filter, [], options.projection);
      throw error;
    });
    const losses = await this.lossesOf(filter, given, options.projection);
    // The page would begin elsewhere.
    const passedOver =
      options.skip && given.length > 0
        ? await this.first(filter, { sort: options.sort, limit: options.skip, projection: ONLY_ID })
        : [];
    const earlier = passedOver.length > 0 ? await this.lossesOf(filter, passedOver, ONLY_ID) : [];
    // A test of a hidden field can also find more documents, and a sort by one gives others.
    const differs =
      paths.length > 0 && keyOfId(await this.ids(filter, options, this.#guarded)) !== keyOfId(idsOf(given));
    return (count) =>
      this.outcomeOf(
        [...earlier, ...losses.slice(0, count), { documents: 0, fields: differs ? paths : [] }],
        Math.max(Math.min(count, given.length), passedOver.length) > MOST_DOCUMENTS ? TOO_MANY : undefined,
      );
  }

  /** For each of the documents that `first` has given under this projection. */
  async lossesOf(filter: unknown, given: Document[], projection: unknown): Promise<Loss[]> {
    const { hint: _, ...options } = { ...this.#options, projection: withId(projection) } as Options;
    const read = async (reader: Reader, documents: Document[]): Promise<Map<string, Document>> =>
      byId(await reader.find(among(filter, idsOf(documents)), options).toArray());
    const compared = given.slice(0, MOST_DOCUMENTS);
    const seen = await read(this.#guarded, compared);
    const missing = compared.filter(({ _id }) => !seen.has(keyOfId(_id)));
    // Another client may have changed them since.
    const hidden = missing.length > 0 ? await read(this.baseline, missing) : undefined;
    const computed = isPlainObject(projection)
      ? Object.keys(projection).filter((name) => !isFlag(projection[name]))
      : [];
    const mayHide = this.#mayHide();
    return compared.map((whole) => {
      const view = seen.get(keyOfId(whole._id));
      if (!view) return { documents: hidden!.has(keyOfId(whole._id)) ? 1 : 0, fields: [] };
      const changed = computed.filter((name) => keyOfId(whole[name]) !== keyOfId(view[name]));
      return { documents: 0, fields: [...missingPaths(whole, view).filter(mayHide), ...changed] };
    });
  }

  async count(filter: unknown, window: Options = pick(this.call.options, ["skip", "limit"])): Promise<Loss> {
    const count = (reader: Reader): Promise<number> =>
      reader.countDocuments(filter ?? {}, { ...this.#options, ...window });
    const [visible, all] = [await count(this.#guarded), await count(this.baseline)];
    // Another client can write between the two.
    const again = visible === all ? visible : await count(this.#guarded);
    if (all >= Math.min(visible, again) && all <= Math.max(visible, again)) return NO_LOSS;
    return { documents: Math.max(0, all - again), fields: this.hiddenPaths(filter) };
  }

  async distinct(key: unknown, filter: unknown): Promise<Outcome> {
    const values = async (reader: Reader): Promise<string> =>
      sorted(await reader.distinct(key, filter ?? {}, this.#options));
    if ((await values(this.#guarded)) === (await values(this.baseline))) return { outcome: "allowed" };
    const fields = [String(key)].filter(this.#mayHide());
    return this.outcomeOf([await this.count(filter), { documents: 0, fields }], DIFFERS);
  }

  /** The guard reads first, so a stage that writes never reaches the baseline. */
  async aggregate(given: unknown): Promise<Outcome> {
    const stages = Array.isArray(given) ? [...given] : given;
    const options = { ...this.#options, ...pick(this.call.options, ["allowDiskUse"]) };
    const read = async (reader: Reader): Promise<Document[]> => {
      const rows: Document[] = [];
      for await (const row of reader.aggregate(stages, options)) if (rows.push(row) > MOST_DOCUMENTS) break;
      return rows;
    };
    const [seen, whole] = [await read(this.#guarded), await read(this.baseline)];
    const isLong = whole.length > MOST_DOCUMENTS;
    if (sorted(seen) === sorted(whole)) return isLong ? TOO_MANY : { outcome: "allowed" };
    if (sorted(await read(this.baseline)) !== sorted(whole))
      return undetermined("its result varies from one run to the next");
    const [views, mayHide] = [byId(seen), this.#mayHide()];
    const missing = whole.flatMap((row) => missingPaths(row, views.get(keyOfId(row._id)) ?? row)).filter(mayHide);
    const losses = [await this.count((stages as Document[])[0]?.$match, {}), { documents: 0, fields: missing }];
    // Otherwise only the order of ties has changed it.
    const hasCause = reachedBy(this.call.guard.core, stages).length > 0 || !this.#isUnrestricted();
    return this.outcomeOf(losses, hasCause ? { outcome: "narrowed", hidden: { documents: 0, fields: [] } } : DIFFERS);
  }

  /** Those that the filter or the sort reads. */
  hiddenPaths(filter: unknown, sort?: unknown): string[] {
    const { user, encoder } = this.call.boundUser();
    const query = queryText({ filter, sort }, encoder, { ignoreUndefined: this.call.ignoreUndefined });
    return this.call.guard.core.plan("hiddenPaths", { user, query }, encoder);
  }

  #live(): Omit<HideablePathsRequest, "schemaPaths"> {
    const [{ core, rules }, { user, encoder }] = [this.call.guard, this.call.payload];
    return { collection: rules.name, roles: core.plan("liveRoles", user, encoder), keys: user.keys };
  }

  #isUnrestricted(): boolean {
    return this.call.guard.core.call("hideablePaths", { ...this.#live(), schemaPaths: ["\0"] }).paths.length === 0;
  }

  /** Tells a hidden field from one that another client has added between two reads. */
  #mayHide(): (path: string) => boolean {
    const [answers, live] = [new Map<string, boolean>(), this.#live()];
    const ask = (path: string): boolean =>
      this.call.guard.core.call("pathRules", { ...live, path: path.toWellFormed(), present: [] }).mayHidePart;
    return (path) => answers.get(path) ?? (answers.size > MOST_PATHS || answers.set(path, ask(path)).get(path)!);
  }
}

const idsOf = (documents: Document[]): unknown[] => documents.map(({ _id }) => _id);
const isFlag = (value: unknown): boolean => typeof value === "number" || typeof value === "boolean";
const sorted = (values: unknown[]): string => values.map(keyOfId).sort().join("");
const byId = (documents: Document[]): Map<string, Document> => new Map(documents.map((one) => [keyOfId(one._id), one]));

/** The same projection, which leaves `_id` as it is. */
function withId(projection: unknown): unknown {
  if (!isPlainObject(projection) || !Object.hasOwn(projection, "_id")) return projection;
  const { _id, ...others } = projection;
  return Object.keys(others).length > 0 || !_id ? others : ONLY_ID;
}

/** The outermost paths that `whole` has and `view` lacks, without positions in arrays. */
function missingPaths(whole: unknown, view: unknown, at = ""): string[] {
  if (Array.isArray(whole) && Array.isArray(view))
    return whole.length > view.length ? [at] : whole.flatMap((item, index) => missingPaths(item, view[index], at));
  if (!isDocument(whole) || !isDocument(view)) return [];
  const shown = new Map(entriesOf(view));
  return entriesOf(whole).flatMap(([name, value]) => {
    const path = at ? `${at}.${name}` : name;
    return shown.has(name) ? missingPaths(value, shown.get(name), path) : [path];
  });
}
