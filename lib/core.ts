// The calls into the Rust core. `src/request.rs` is the other side.

import { BSON, type Document } from "mongodb";
import { addon, type NativePolicy } from "./addon";
import { configText, type Hooks, hooksOf } from "./config";
import { fromAddon } from "./errors";
import { payloadText } from "./payload";
import { PlanCache } from "./plan-cache";
import { Request } from "./request";
import { fill, type Template } from "./wire/decode";
import { Encoder } from "./wire/encode";
import { Tag } from "./wire/format";
import { copyScalar, NO_BYTES } from "./wire/values";

/** The payload values that a request may need. */
interface Scope {
  paths: string[][];
  /** Some `$$` comparison reads them. */
  compares: boolean;
}

export interface Rules extends Hooks, Scope {
  name: string;
  /** How every request about it begins. */
  nameText: string;
  /** The root fields on which the roles depend. */
  roots: string[];
}

interface Outline {
  placeholders: string[];
  collections: {
    name: string;
    placeholders: number[];
    compares: boolean;
    roots: string[];
    roles: { validatorFields: string[] | null }[];
  }[];
}

export interface Lookup {
  collection: string;
  pipeline: Document[];
}

/** Runs what the core wants, and gives the documents' BSON end to end. */
export type RunLookup<Wanted = Lookup> = (wanted: Wanted) => Promise<Uint8Array>;

interface CallOptions {
  /** The documents to judge, end to end. */
  rows?: Uint8Array;
  /** How to read the stored values in the answer. */
  storedAs?: BSON.DeserializeOptions;
}

const LONGEST_PLAN_KEY = 2000;

export class Core {
  readonly #native: NativePolicy;
  readonly #constants: unknown[];
  readonly #rules = new Map<unknown, Rules>();
  readonly #plans = new PlanCache();
  readonly #everything: Scope;

  constructor(collections: unknown, options: unknown) {
    const encoder = new Encoder();
    const text = configText(collections, options, encoder);
    const slots = encoder.slotBytes();
    try {
      this.#native = new addon.NativePolicy(text, slots);
    } catch (error) {
      throw fromAddon(error);
    }
    this.#constants = encoder.slots.map(copyScalar);

    const outline = this.call<Outline>("outline", new Request());
    const paths = outline.placeholders.map((path) => path.split("."));
    for (const { name, placeholders, compares, roots, roles } of outline.collections) {
      const hooks = hooksOf((collections as Record<string, object>)[name]!, roles);
      this.#rules.set(name, {
        name,
        nameText: new Request().add("collection", name).text,
        paths: placeholders.map((index) => paths[index]!),
        compares,
        roots,
        ...hooks,
      });
    }
    this.#everything = { paths, compares: outline.collections.some(({ compares }) => compares) };
  }

  rules(collection: unknown): Rules {
    // The core words the error.
    return this.#rules.get(collection) ?? this.call<never>("pipeline", new Request().add("collection", collection));
  }

  /** A request about one collection, for one user. With `reachesAll`, it may reach every collection of the policy. */
  request(rules: Rules, payload: unknown, reachesAll = false): Request {
    const { paths, compares } = reachesAll ? this.#everything : rules;
    const request = new Request(reachesAll ? `${rules.nameText},"wide",true` : rules.nameText);
    request.addText("payload", payloadText(payload, paths, request.encoder));
    return compares ? request.addText("settled", `"${this.call<string>("settle", request)}"`) : request;
  }

  /** `query` is a find query or an array of stages. */
  pipeline(rules: Rules, payload: unknown, query: unknown, options: unknown): Document[] {
    const request = this.request(rules, payload, Array.isArray(query));
    return this.plan("pipeline", request.addQuery(query).addSetting("options", options));
  }

  /**
   * For an operation that is not shown the slots' data. The key is all that it was shown, so a remembered
   * answer is the one that it would give again, and holds no payload value.
   */
  plan<T>(operation: string, { text, encoder }: Request): T {
    const key = encoder.showsData || text.length > LONGEST_PLAN_KEY ? undefined : operation + text;
    let template = key === undefined ? undefined : this.#plans.get(key);
    if (template === undefined) {
      const reply = this.#send(operation, text, NO_BYTES, NO_BYTES, []).text;
      template = (JSON.parse(reply) as Template[])[2]!;
      if (key !== undefined) this.#plans.add(key, template, reply.length);
    }
    return this.#fill(template, encoder.slots);
  }

  /** For an operation that needs no lookups. */
  call<T>(operation: string, request: Request, options: CallOptions = {}): T {
    return this.#answer<T, never>(operation, request, [], options).result;
  }

  /** `size` is that of the answer, in bytes of text and BSON. */
  async callWithLookups<T, Wanted = Lookup>(
    operation: string,
    request: Request,
    run: RunLookup<Wanted>,
    options: CallOptions = {},
  ): Promise<{ result: T; size: number }> {
    const answers: Uint8Array[] = [];
    for (;;) {
      const { wanted, ...answer } = this.#answer<T, Wanted>(operation, request, answers, options);
      if (!wanted) return answer;
      // One at a time: a session allows no more.
      for (const lookup of wanted) answers.push(await run(lookup));
    }
  }

  #fill<T>(template: Template, request: readonly unknown[], stored: readonly unknown[] = []): T {
    return fill(template, { request, config: this.#constants, stored }) as T;
  }

  #answer<T, Wanted>(
    operation: string,
    request: Request,
    answers: Uint8Array[],
    { rows = NO_BYTES, storedAs = { bsonRegExp: true } }: CallOptions,
  ): { result: T; wanted?: Wanted[]; size: number } {
    const reply = this.#send(operation, request.text, request.encoder.slotBytes(), rows, answers);
    const stored = reply.stored && (BSON.deserialize(reply.stored, storedAs).values as unknown[]);
    const answer = this.#fill<{ result: T }>(JSON.parse(reply.text) as Template, request.encoder.slots, stored);
    return { ...answer, size: reply.text.length + (reply.stored?.length ?? 0) };
  }

  #send(
    operation: string,
    text: string,
    slots: Uint8Array,
    rows: Uint8Array,
    answers: Uint8Array[],
  ): ReturnType<NativePolicy["answer"]> {
    try {
      return this.#native.answer(`[${Tag.Doc},"operation","${operation}"${text}]`, slots, rows, answers);
    } catch (error) {
      throw fromAddon(error);
    }
  }
}
