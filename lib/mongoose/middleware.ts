// The scope of an HTTP request.

import type { IncomingMessage, ServerResponse } from "node:http";
import type { Collection, Document } from "mongodb";
import type { Core } from "../core";
import { ConfigError } from "../errors";
import { termsOf } from "../guard/terms";
import { type HydratedDocument, type ModelCollection, wrap } from "./internals";
import { enter, type ConnectionGroup, type Scope, scopeListeners, withoutScope } from "./scope";
import type { Caller } from "../report/findings";
import { noUser, UserScope } from "./user-scope";

const NOT_SIGNED_IN = "The function that middleware(...) was given has found none for this request";
const ASYNC = "The function that middleware(...) was given must return the payload, and not a promise";
const ENDED = "Its request's response has ended. Await it before that, or give it a runAs(...) of its own";

type Handler = (request: IncomingMessage, response: ServerResponse, next: () => void) => void;

export function middleware(
  core: Core,
  group: ConnectionGroup,
  payloadOf: (request: any) => unknown,
  termsFor: (request: any) => unknown = () => undefined,
): Handler {
  if (typeof payloadOf !== "function")
    throw new ConfigError("INVALID_CONFIG", "expected a function from a request to its payload", "payloadOf");
  if (typeof termsFor !== "function")
    throw new ConfigError("INVALID_CONFIG", "expected a function from a request to its terms", "termsOf");
  const afterEnd = new UserScope({ core }, { refusal: noUser(ENDED) });
  // They run outside the request's scope. Otherwise a query of theirs would call them again, without end.
  const [ask, askTerms] = [withoutScope(payloadOf), withoutScope(termsFor)];
  return (request, response, next) => {
    // Not on "close": a client that leaves could then stop a handler between two writes.
    let isEnded = false;
    wrap(response, ["end", "destroy"], (_, end) => {
      isEnded = true;
      return end();
    });
    // Their events come from the socket, which has the scope of `listen()`. Body parsers call `next` from those.
    scopeListeners(request);
    scopeListeners(response);
    const scope = new RequestScope(
      core,
      () => ask(request),
      () => askTerms(request),
    );
    enter(group, { scope, hasEnded: () => isEnded || response.writableEnded, afterEnd }, next);
  };
}

class RequestScope implements Scope {
  /** By collection. A document is hydrated as the user of the call that has read it. */
  readonly #latest = new Map<string, UserScope>();

  constructor(
    private readonly core: Core,
    private readonly payload: () => unknown,
    private readonly terms: () => unknown,
  ) {}

  get enforcesNothing(): boolean {
    return this.present().enforcesNothing;
  }

  present(): UserScope {
    try {
      return new UserScope(termsOf(this.core, this.terms()), this.#caller());
    } catch (error) {
      // The terms that failed may have been meant to forbid writes, which holds in report mode too.
      return new UserScope({ core: this.core, isReadOnly: true }, { refusal: () => error });
    }
  }

  call(wrapper: ModelCollection, method: string | symbol, given: unknown[], bare: Collection): unknown {
    const scope = this.present();
    this.#latest.set(wrapper.name, scope);
    return scope.call(wrapper, method, given, bare);
  }

  loaded(document: HydratedDocument, stored: Document): void {
    (this.#latest.get(document.constructor.collection.name) ?? this.present()).loaded(document, stored);
  }

  #caller(): Caller {
    try {
      const payload = this.payload();
      // A payload schema can make a guest of a missing session.
      if (typeof payload !== "object" || payload === null)
        return this.core.parsePayload ? { payload } : { refusal: noUser(NOT_SIGNED_IN) };
      if (typeof (payload as PromiseLike<unknown>).then !== "function") return { payload };
      // Nobody awaits it, so its rejection would end the process.
      if (payload instanceof Promise) payload.catch(() => {});
      return { refusal: noUser(ASYNC) };
    } catch (error) {
      return { refusal: () => error };
    }
  }
}
