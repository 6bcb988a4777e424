// The calls into the Rust core. `src/request.rs` is the other side.

import { BSON, type Document } from "mongodb";
import { addon, type NativePolicy } from "./addon";
import { configText, type Hooks, hooksOf } from "./config";
import { fromAddon } from "./errors";
import { payloadText } from "./payload";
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
  collections: { name: string; placeholders: number[]; compares: boolean; roots: string[] }[];
}

export interface Lookup {
  collection: string;
  pipeline: Document[];
}

/** Runs a pipeline, and gives its documents' BSON end to end. */
export type RunLookup = (lookup: Lookup) => Promise<Uint8Array>;

const MOST_PLANS = 1024;
const LONGEST_PLAN_KEY = 2000;

export class Core {
  readonly #native: NativePolicy;
  readonly #constants: unknown[];
  readonly #rules = new Map<unknown, Rules>();
  readonly #plans = new Map<string, Template>();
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
    for (const { name, placeholders, compares, roots } of outline.collections) {
      const hooks = hooksOf((collections as Record<string, object>)[name]!);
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

  /** A request about one collection, for one user. A wide one may reach every collection of the policy. */
  request(rules: Rules, payload: unknown, isWide = false): Request {
    const { paths, compares } = isWide ? this.#everything : rules;
    const request = new Request(isWide ? `${rules.nameText},"wide",true` : rules.nameText);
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
      template = (JSON.parse(this.#send(operation, text, NO_BYTES, NO_BYTES, []).text) as Template[])[2]!;
      if (key !== undefined) this.#plans.set(key, template);
      if (this.#plans.size > MOST_PLANS) this.#plans.delete(this.#plans.keys().next().value!);
    }
    return this.#fill(template, encoder.slots);
  }

  /** For an operation that needs no lookups. */
  call<T>(operation: string, request: Request, storedAs?: BSON.DeserializeOptions): T {
    return this.#answer<T>(operation, request, NO_BYTES, [], storedAs).result;
  }

  async callWithLookups<T>(
    operation: string,
    request: Request,
    run: RunLookup,
    rows: Uint8Array = NO_BYTES,
  ): Promise<T> {
    const answers: Uint8Array[] = [];
    for (;;) {
      const { result, wanted } = this.#answer<T>(operation, request, rows, answers);
      if (!wanted) return result;
      // One at a time: a session allows no more.
      for (const lookup of wanted) answers.push(await run(lookup));
    }
  }

  #fill<T>(template: Template, request: readonly unknown[], stored: readonly unknown[] = []): T {
    return fill(template, { request, config: this.#constants, stored }) as T;
  }

  #answer<T>(
    operation: string,
    request: Request,
    rows: Uint8Array,
    answers: Uint8Array[],
    storedAs: BSON.DeserializeOptions = { bsonRegExp: true },
  ): { result: T; wanted?: Lookup[] } {
    const reply = this.#send(operation, request.text, request.encoder.slotBytes(), rows, answers);
    const stored = reply.stored && (BSON.deserialize(reply.stored, storedAs).values as unknown[]);
    return this.#fill(JSON.parse(reply.text) as Template, request.encoder.slots, stored);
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
