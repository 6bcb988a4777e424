// The driver's own collection and cursors, with a step before each call and one after it. Report mode and a bypass are made of these.

import { EventEmitter } from "node:events";
import { Readable } from "node:stream";
import type { Collection } from "mongodb";
import type { Core } from "../core";
import { QueryError } from "../errors";
import { accounted, unaccounted } from "../guard/accounted";

/** A method, and its arguments. */
export type Step = [name: string, given: unknown[]];

export interface Forwarded {
  method: string;
  /** A `prepare` that makes the call wait puts a copy here. */
  given: unknown[];
  /** For a cursor: the calls that have changed it. An aggregation has all of its stages in `given` instead of those that added some. */
  steps: Step[];
}

export interface Prepared {
  /** It takes the place of what the driver would give. */
  instead?: object;
  /** Called once, and awaited. `count` is how many documents the call has given. */
  end(count: number): void | Promise<void>;
  /** A cursor calls `end` with its first answer, and not when it is over. */
  endsEarly?: boolean;
}

/** It throws, or rejects, to refuse the call. */
export type Prepare = (call: Forwarded) => Prepared | Promise<Prepared>;

type Callable = Record<string | symbol, any>;

/** They give an object that sends its commands later. */
const LAZY = /^(watch|listIndexes|listSearchIndexes|initialize(Un)?[oO]rderedBulkOp)$/;
const SENDING = ["next", "tryNext", "hasNext", "on", "once", "addListener", "execute"];

/** `own` gives the members that are not the driver's. `adjust` gives the arguments that the driver gets. */
export function forwarding(
  core: Core,
  bare: Collection,
  prepare: Prepare,
  own?: (name: string | symbol) => unknown,
  adjust = (_: string, given: unknown[]): unknown[] => given,
): Collection {
  return new Proxy(bare, {
    get(_, method) {
      const replaced = own?.(method);
      if (replaced) return replaced;
      const member: unknown = Reflect.get(bare, method);
      if (typeof member !== "function" || typeof method !== "string" || method in Object.prototype) return member;
      return (...given: unknown[]): unknown => {
        const call = { method, given, steps: [] };
        const send = (): any => member.apply(bare, adjust(method, call.given));
        if (method === "find" || method === "aggregate") return new Cursor(core, send(), call, prepare).proxy;
        return (LAZY.test(method) ? forwardLazy : forward)(core, call, prepare, send);
      };
    },
  });
}

export async function forward(core: Core, call: Forwarded, prepare: Prepare, send: () => unknown): Promise<unknown> {
  const preparing = prepare(call);
  // Unless it must wait, the driver is called in the same turn as it would have been.
  const { instead, end } = preparing instanceof Promise ? await preparing : preparing;
  try {
    return await (instead ?? accounted(core, send));
  } finally {
    const ending = end(Infinity);
    if (ending) await ending;
  }
}

export function forwardLazy(core: Core, call: Forwarded, prepare: Prepare, send: () => Callable): Callable {
  const preparing = prepare(call);
  if (preparing instanceof Promise) void preparing.then(({ end }) => end(Infinity));
  else void preparing.end(Infinity);
  const lazy = send();
  if (core.reporting.monitors.size === 0) return lazy;
  const patch = (holder: Callable, name: string, around: (proceed: () => any, given: unknown[]) => unknown): void => {
    const original = holder[name];
    if (original) holder[name] = (...given: unknown[]) => around(() => original.apply(holder, given), given);
  };
  for (const name of SENDING) patch(lazy, name, (proceed) => accounted(core, proceed));
  // The first listener starts a stream.
  patch(lazy, "emit", (emit, [event]) => (event === "newListener" ? emit() : unaccounted(emit)));
  patch(lazy, "stream", (proceed) => {
    const stream = accounted(core, proceed);
    patch(stream, "_read", (read) => accounted(core, read));
    patch(stream, "emit", unaccounted);
    return stream;
  });
  return lazy;
}

/** Every method that can send the read waits for `prepare`, which sees the cursor as it is by then. */
class Cursor {
  readonly proxy: object;
  #prepared: Promise<Prepared> | undefined;
  #end: Prepared["end"] | undefined;
  #actual: Callable;
  #count = 0;

  constructor(
    private readonly core: Core,
    private readonly bare: Callable,
    private readonly call: Forwarded,
    private readonly prepare: Prepare,
  ) {
    this.#actual = bare;
    this.proxy = new Proxy(bare, { get: (_, name) => this.#member(name) });
  }

  #member(name: string | symbol): unknown {
    const member: unknown = name === "closed" ? this.#actual.closed : this.bare[name];
    if (typeof member !== "function" || name in Object.prototype) return member;
    return (...given: any[]) => this.#invoke(name, given);
  }

  #invoke(name: string | symbol, given: any[]): unknown {
    switch (name) {
      case "next":
      case "tryNext":
      case "hasNext":
      case "toArray":
        return this.#read(name, given);
      case "forEach":
        return this.#read(name, typeof given[0] === "function" ? [this.#counting(given[0])] : given);
      case "map":
        return this.#change(name, [(document: unknown) => unaccounted(() => given[0](document))]);
      case "count":
      case "explain":
        return forward(this.core, this.#asItStands([name, given]), this.prepare, () => this.bare[name](...given));
      case Symbol.asyncIterator:
        return this.#documents();
      case "stream":
        return this.#stream(given[0]?.transform);
      case "bufferedCount":
        return this.#actual.bufferedCount();
      case "readBufferedDocuments": {
        const documents = this.#actual.readBufferedDocuments(...given);
        this.#count += documents.length;
        return documents;
      }
      case "clone":
        return new Cursor(this.core, this.bare.clone(), { ...this.call, steps: [...this.call.steps] }, this.prepare)
          .proxy;
      case "rewind":
        void this.#finish();
        if (this.#actual !== this.bare) this.#actual.rewind();
        [this.#prepared, this.#actual, this.#count] = [undefined, this.bare, 0];
        return this.bare.rewind();
      case "close":
      case Symbol.asyncDispose:
        return this.#close(given);
      default:
        return this.#change(name, given);
    }
  }

  #change(name: string | symbol, given: unknown[]): unknown {
    const stages = this.bare.pipeline?.length;
    const result = this.bare[name](...given);
    if (result !== this.bare) return result;
    const isSetting = stages === this.bare.pipeline?.length && !(name in EventEmitter.prototype);
    if (isSetting && typeof name === "string") this.call.steps.push([name, given]);
    return this.proxy;
  }

  #asItStands(...more: Step[]): Forwarded {
    const { method, given, steps } = this.call;
    return {
      method,
      given: method === "aggregate" ? [[...this.bare.pipeline], given[1]] : given,
      steps: [...steps, ...more],
    };
  }

  #begin(): Promise<Prepared> {
    const begin = async (): Promise<Prepared> => {
      const stages = this.bare.pipeline?.length;
      const prepared = await this.prepare(this.#asItStands());
      [this.#end, this.#actual] = [prepared.end, prepared.instead ?? this.bare];
      if (stages !== this.bare.pipeline?.length)
        throw new QueryError("INVALID_QUERY", "a cursor cannot be changed once it has been read");
      return prepared;
    };
    return (this.#prepared ??= begin());
  }

  async #read(name: string, given: unknown[]): Promise<unknown> {
    const { endsEarly } = await this.#begin();
    let isOver = true;
    try {
      const result = await accounted(this.core, () => this.#actual[name](...given));
      const isStep = name === "next" || name === "tryNext";
      if (name === "toArray") this.#count += result.length;
      if (isStep && result !== null) this.#count++;
      if (isStep || name === "hasNext") isOver = (name !== "tryNext" && !result) || this.#isExhausted();
      return result;
    } finally {
      if (isOver || endsEarly) await this.#finish();
    }
  }

  #isExhausted(): boolean {
    return Boolean(this.#actual.closed || this.#actual.id?.isZero()) && this.#actual.bufferedCount() === 0;
  }

  #counting(visit: (document: unknown) => unknown): (document: unknown) => unknown {
    return (document) => (this.#count++, unaccounted(() => visit(document)));
  }

  async *#documents(): AsyncGenerator<unknown, void, void> {
    const { endsEarly } = await this.#begin();
    const iterator: AsyncGenerator = this.#actual[Symbol.asyncIterator]();
    try {
      for (let step; !(step = await accounted(this.core, () => iterator.next())).done;) {
        this.#count++;
        if (endsEarly) await this.#finish();
        yield step.value;
      }
    } finally {
      await iterator.return(undefined).finally(() => this.#finish());
    }
  }

  /** The driver's own can start to read by itself. */
  #stream(transform?: (document: unknown) => unknown): Readable {
    const documents = this.#documents();
    async function* transformed(): AsyncGenerator<unknown> {
      for await (const document of documents) yield transform!(document);
    }
    return Readable.from(transform ? transformed() : documents).once("close", () => this.#close([]).catch(() => {}));
  }

  async #close(given: unknown[]): Promise<void> {
    await this.#prepared?.catch(() => {});
    try {
      if (this.#actual !== this.bare) await this.#actual.close();
      await this.bare.close(...given);
    } finally {
      await this.#finish();
    }
  }

  #finish(): void | Promise<void> {
    const end = this.#end;
    this.#end = undefined;
    return end?.(this.#count);
  }
}
