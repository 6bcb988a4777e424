// The calls into the Rust core. `src/request.rs` is the other side.

import { BSON, type Document } from "mongodb";
import { addon, type NativePolicy } from "./addon";
import { configText, type Hooks, hooksOf } from "./config";
import { fromAddon } from "./errors";
import { payloadText } from "./payload";
import { fill, type Template } from "./wire/decode";
import { Encoder, Mode } from "./wire/encode";
import { Tag } from "./wire/format";
import { copyScalar } from "./wire/values";

/** The payload values that a request may need. */
export interface Scope {
  paths: string[][];
  /** Some `$$` comparison reads them. */
  compares: boolean;
}

export interface Rules extends Hooks, Scope {
  name: string;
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

const NO_BYTES = new Uint8Array();

/** The arguments of a call, as wire text. */
export class Request {
  constructor(
    readonly encoder = new Encoder(),
    public text = "",
  ) {}

  /** `text` must be the last that this request's encoder made. */
  addText(name: string, text: string): this {
    this.text += `,"${name}",${text}`;
    return this;
  }

  add(name: string, value: unknown): this {
    return this.addText(name, this.encoder.encode(value, Mode.Syntax));
  }

  copy(): Request {
    return new Request(new Encoder(this.encoder.slots), this.text);
  }
}

export class Core {
  readonly #native: NativePolicy;
  readonly #constants: unknown[];
  readonly #rules = new Map<unknown, Rules>();
  readonly everything: Scope;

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
      this.#rules.set(name, { name, paths: placeholders.map((index) => paths[index]!), compares, roots, ...hooks });
    }
    this.everything = { paths, compares: outline.collections.some(({ compares }) => compares) };
  }

  rules(collection: unknown): Rules {
    // The core words the error.
    return this.#rules.get(collection) ?? this.call<never>("pipeline", new Request().add("collection", collection));
  }

  /** A request about one collection, for one user. */
  request(rules: Rules, payload: unknown): Request {
    const request = new Request().add("collection", rules.name);
    return request.addText("payload", payloadText(payload, rules.paths, request.encoder));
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

  /** For an operation that is not shown the slots' data, so that its result serves any. */
  template(operation: string, text: string): Template {
    const [, , result] = JSON.parse(this.#send(operation, text, NO_BYTES, NO_BYTES, []).text) as Template[];
    return result!;
  }

  fill<T>(template: Template, request: readonly unknown[], stored: readonly unknown[] = []): T {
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
    return this.fill(JSON.parse(reply.text) as Template, request.encoder.slots, stored);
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
