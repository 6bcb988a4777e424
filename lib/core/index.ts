// The calls into the Rust core. `src/operations/` is the other side.

import { BSON, type Document } from "mongodb";
import { cached } from "../cached";
import type { Decision } from "../../index";
import { addon, type NativeAnswer, type NativePolicy } from "../addon";
import { configText, type Hooks, hooksOf } from "./config";
import { ConfigError, fromAddon } from "../errors";
import { payloadText } from "./payload";
import { type ParsePayload, payloadParser } from "./payload-schema";
import { CachedPlan, keyOf, PlanCache } from "./plan-cache";
import type { CheckedWrite, CollectionSummary, Operations, ReadRequest, User, Wanted, WriteRequest } from "./protocol";
import { queryText } from "./query";
import { fillReply, type ReplyTemplate } from "../wire/decode";
import { docText, Encoder, Mode } from "../wire/encode";
import { portable } from "../wire/portable";
import { copyScalar, NO_BYTES, serialize } from "../wire/values";

type Operation = keyof Operations;
/** These may want lookups before they reply. */
export type DatabaseOperation =
  | "nextCommand"
  | "planSelect"
  | "findDuplicates"
  | "accessFilter"
  | "prefilters"
  | "explainAccess"
  | "explainInsert"
  | "explainQuery"
  | "permissions"
  | "whoCan"
  | "audience"
  | "rolePipelines"
  | "checkInsert"
  | "maskOfNew"
  | "planWithData"
  | "checkWrite"
  | "upserted"
  | "judgeChanges";
/** These reply from the request's text alone. */
type PlanOperation =
  | "pipeline"
  | "explainPlan"
  | "nextCommand"
  | "stamp"
  | "planWrite"
  | "askCollation"
  | "liveRoles"
  | "hiddenPaths"
  | "shardKey";
export type RequestOf<Name extends Operation> = Operations[Name]["request"];
export type ReplyOf<Name extends Operation> = Operations[Name]["reply"];

/** The payload values that a request may need. */
interface Needs {
  paths: string[][];
  /** Some `$$` comparison reads them. */
  compares: boolean;
  /** Some path takes a key from them. */
  hasKeys: boolean;
}

export type Rules = Hooks & Needs & Omit<CollectionSummary, "placeholders" | "validatorFields">;

/** A user, and the encoder that holds the slots of their payload. The rest of a request goes through it too. */
export interface BoundUser {
  user: User;
  encoder: Encoder;
}

/** Runs what the core wants, and gives the documents' BSON end to end. */
export type RunWanted = (wanted: Wanted) => Promise<Uint8Array>;

export interface CallOptions {
  /** The one that made the request's wire text. */
  encoder?: Encoder;
  /** The documents to judge, end to end. */
  rows?: Uint8Array;
  /** How to read the stored values in the reply. */
  storedAs?: BSON.DeserializeOptions;
  /** The answers to what an earlier call with these rows wanted. New ones are added. */
  answers?: Uint8Array[];
  /** For a call that goes through a router: the protocol's `Cluster`, as JSON. */
  cluster?: string | undefined;
}

/** A reply, or else the lookups that the core wants first. */
interface Answer<Reply> {
  reply: Reply;
  wanted?: Wanted[];
}

const AS_USUAL = { bsonRegExp: true };

/** The options that only JavaScript uses. The core has checked them, but for `sample`. */
export interface Reporting {
  sample: number;
  subject?: ((payload: any) => unknown) | undefined;
  onDecision?: ((decision: Decision) => unknown) | undefined;
  candidate?: Core | undefined;
  /** The monitors that are at work. */
  monitors: Set<{ noteIssued(collection: string, pipeline: Document[]): void }>;
}

/** A config as it was when it was compiled. */
interface Compiled {
  fields: [string, string][];
  slots: Uint8Array;
  constants: unknown[];
  hooksOf(name: string, validatorFields: (string[] | null)[]): Hooks;
  parserOf(placeholders: string[][]): ParsePayload | undefined;
  reporting: Reporting;
  memory?: Map<number, number> | undefined;
}

const MOST_VARIANTS = 100;

export class Core {
  readonly #compiled: Compiled;
  readonly #native: NativePolicy;
  readonly #rules = new Map<unknown, Rules>();
  readonly #plans = new PlanCache();
  readonly #variants = new Map<string, Core>();
  readonly #everything: Needs;
  readonly isStrict: boolean;
  readonly reportsUnlisted: boolean;
  /** Whether the guard lets some collection through, and whether it lets all of them through. */
  readonly reports: "none" | "some" | "all";
  readonly reporting: Reporting;
  readonly parsePayload: ParsePayload | undefined;
  /** See `guard/server/memory.ts`. Only tests give one of their own. */
  readonly memory: Map<number, number>;

  /** `coreOf` is for the `candidate`. */
  static compile(collections: unknown, given: unknown, coreOf: (policy: object) => Core | undefined): Core {
    const { sample = 1, subject, onDecision, candidate, payload } = Object(given);
    const isObject = typeof given === "object" && given !== null;
    const other = candidate === undefined ? undefined : coreOf(candidate);
    // The core is shown neither a policy nor a schema.
    const options =
      isObject && (candidate !== undefined || payload !== undefined)
        ? { ...given, payload: undefined, candidate: candidate === undefined ? undefined : other !== undefined }
        : given;
    const encoder = new Encoder();
    const fields = configText(collections, options, encoder);
    if (typeof sample !== "number" || !(sample >= 0 && sample <= 1))
      throw new ConfigError("INVALID_CONFIG", "expected a number from 0 to 1", "sample");
    return new Core({
      fields,
      slots: encoder.slotBytes(),
      constants: encoder.slots.map(copyScalar),
      hooksOf: (name, validatorFields) => hooksOf((collections as Record<string, object>)[name]!, validatorFields),
      parserOf: (placeholders) => payloadParser(payload, placeholders),
      reporting: { sample, subject, onDecision, candidate: other, monitors: new Set() },
      memory: Reflect.get(Object(given), Symbol.for("rolepipe.memory")),
    });
  }

  private constructor(compiled: Compiled) {
    try {
      this.#native = new addon.NativePolicy(docText(compiled.fields), compiled.slots);
    } catch (error) {
      throw fromAddon(error);
    }
    [this.#compiled, this.reporting] = [compiled, compiled.reporting];
    this.memory = compiled.memory ?? new Map();

    const summary = this.call("summary", {});
    const allPaths = summary.placeholders.map((path) => path.split("."));
    for (const { name, placeholders, validatorFields, ...facts } of summary.collections) {
      const hooks = compiled.hooksOf(name, validatorFields);
      this.#rules.set(name, { ...hooks, ...facts, name, paths: placeholders.map((index) => allPaths[index]!) });
    }
    const some = (need: "compares" | "hasKeys"): boolean => summary.collections.some((one) => one[need]);
    this.#everything = { paths: allPaths, compares: some("compares"), hasKeys: some("hasKeys") };
    [this.isStrict, this.reportsUnlisted] = [summary.isStrict, summary.reportsUnlisted];
    const reported = [summary.reportsUnlisted, ...summary.collections.map(({ isReported }) => isReported)];
    this.reports = reported.every(Boolean) ? "all" : reported.some(Boolean) ? "some" : "none";
    this.parsePayload = compiled.parserOf(allPaths);
  }

  /**
   * The same policy with one change: see `src/config/parse.rs`. It has the same placeholders, so a payload that was read
   * for this policy serves the variant too.
   */
  variant(change: "trusting" | "open", value: unknown): Core {
    const field: [string, string] = [change, new Encoder().encode(value, Mode.Syntax)];
    const compile = (): Core =>
      new Core({
        ...this.#compiled,
        fields: [...this.#compiled.fields, field],
        // The caller's config may have changed since.
        hooksOf: (name) => this.#rules.get(name) ?? hooksOf({}, []),
        parserOf: () => this.parsePayload,
      });
    return cached(this.#variants, field.join(), compile, MOST_VARIANTS);
  }

  /** What placeholders read. */
  parsed(payload: unknown): unknown {
    return this.parsePayload ? this.parsePayload(payload) : payload;
  }

  /** Whether a guard leaves the collection's calls as they are. A name that the server treats specially could lead to an enforced one. */
  letsThrough(name: unknown): name is string {
    const isPlain = typeof name === "string" && !/^system\.|\$|\0/.test(name);
    return this.#rules.get(name)?.isReported ?? (this.reports === "all" || (this.reportsUnlisted && isPlain));
  }

  has(collection: string): boolean {
    return this.#rules.has(collection);
  }

  /** In order. */
  get collections(): string[] {
    return [...this.#rules.keys()] as string[];
  }

  rules(collection: unknown): Rules {
    const known = this.#rules.get(collection);
    if (known) return known;
    // The core words the error.
    return this.#rules.get(this.call("findCollection", { name: new Encoder().encode(collection, Mode.Syntax) }))!;
  }

  /** Reads the parsed payload, for a request about one collection or, with `reachesAll`, one that may reach any. */
  boundUser(rules: Rules, payload: unknown, reachesAll = false): BoundUser {
    const { paths, compares, hasKeys } = reachesAll ? this.#everything : rules;
    const encoder = new Encoder();
    const values = payloadText(payload, paths, encoder);
    const user: User = { collection: rules.name, payload: values, reachesAll, comparisons: "", keys: [] };
    if (compares) user.comparisons = this.call("decideComparisons", user, { encoder });
    if (hasKeys) {
      user.keys = this.call("spellKeys", user, { encoder });
      encoder.showsData = true;
    }
    return { user, encoder };
  }

  /** `query` is a find query or an array of stages. */
  planRead<Name extends "pipeline" | "explainPlan">(
    operation: Name,
    collection: unknown,
    payload: unknown,
    query: unknown,
    options: unknown,
  ): ReplyOf<Name> {
    const { user, encoder } = this.boundUser(this.rules(collection), this.parsed(payload), Array.isArray(query));
    const request: ReadRequest = { user, query: queryText(query, encoder), options: encoder.encodeSetting(options) };
    return this.plan(operation, request, encoder);
  }

  /**
   * For an operation that is not shown the slots' data. The key is all that it was shown, so a remembered
   * reply is the one that it would give again, and holds no payload value.
   */
  plan<Name extends PlanOperation>(
    operation: Name,
    request: RequestOf<Name>,
    encoder?: Encoder,
    cluster?: string,
  ): ReplyOf<Name> {
    const key = encoder?.showsData ? undefined : keyOf(cluster ? operation + cluster : operation, request);
    let plan = key === undefined ? undefined : this.#plans.get(key);
    if (plan === undefined) {
      const { template, size } = this.#send(operation, request, NO_BYTES, { cluster });
      plan = new CachedPlan((template as Answer<ReplyTemplate>).reply, size + (key?.length ?? 0));
      if (key !== undefined) this.#plans.add(key, plan);
    }
    const [slots = [], finish] = [encoder?.slots, operation === "pipeline" ? portable : undefined];
    const given = finish ? slots.map(finish) : slots;
    return plan.fill({ request: given, config: this.#compiled.constants, stored: [], finish }) as ReplyOf<Name>;
  }

  /** For an operation that needs nothing of the database. */
  call<Name extends Exclude<Operation, DatabaseOperation>>(
    operation: Name,
    request: RequestOf<Name>,
    options: CallOptions = {},
  ): ReplyOf<Name> {
    return this.ask(operation, request, options).reply;
  }

  /** One round of an operation that may want lookups. `size` is that of the answer, in bytes of text and BSON. */
  ask<Name extends Operation>(
    operation: Name,
    request: RequestOf<Name>,
    options: CallOptions,
  ): Answer<ReplyOf<Name>> & { size: number } {
    const { encoder } = options;
    const { template, stored, size } = this.#send(operation, request, encoder?.slotBytes() ?? NO_BYTES, options);
    const fillings = { request: encoder?.slots ?? [], config: this.#compiled.constants, stored };
    const { reply, wanted } = fillReply(template as ReplyTemplate, fillings) as Answer<ReplyOf<Name>>;
    return { reply, wanted, size };
  }

  /**
   * Checks one row for each of several writes that differ only in their slots. It answers for at least the first, with
   * null for a write that must be checked by itself. Each of `encoders` began as a copy of `payload`.
   */
  checkAlike(
    request: WriteRequest,
    payload: Encoder,
    encoders: Encoder[],
    rows: Uint8Array[],
    cluster?: string,
  ): (CheckedWrite | null)[] {
    const own = encoders.map((encoder) => serialize({ values: encoder.slots.slice(payload.slots.length) }));
    const slots = Buffer.concat([serialize({ values: payload.slots }), ...own]);
    const check: RequestOf<"checkAlike"> = { write: request, phase: "readById" };
    const { template, stored } = this.#send("checkAlike", check, slots, { rows: Buffer.concat(rows), cluster });
    const fill = (one: ReplyTemplate, index: number): unknown =>
      fillReply(one, { request: encoders[index]!.slots, config: this.#compiled.constants, stored });
    return (template as Answer<ReplyTemplate[]>).reply.map(fill) as (CheckedWrite | null)[];
  }

  /** The answer's `template` refers to slots, to the config's constants and to the `stored` values. */
  #send(
    operation: Operation,
    request: object,
    slots: Uint8Array,
    { rows = NO_BYTES, answers = [], storedAs = AS_USUAL, cluster }: CallOptions,
  ): { template: unknown; stored: unknown[]; size: number } {
    let answer: NativeAnswer;
    try {
      answer = this.#native[operation](JSON.stringify(request), slots, rows, answers, cluster);
    } catch (error) {
      throw fromAddon(error);
    }
    const { text, stored: bytes } = answer;
    const stored: unknown[] = bytes ? BSON.deserialize(bytes, storedAs).values : [];
    return { template: JSON.parse(text), stored, size: text.length + (bytes?.length ?? 0) };
  }
}
