import type { IncomingMessage, ServerResponse } from "node:http";
import type { Connection } from "mongoose";
import type { AccessPayload, GuardOptions, Policy } from "./index";

/** Says as whom the models of a connection read and write. Outside these three, they throw. */
export interface MongooseAccess<Payload = AccessPayload> {
  /**
   * Runs `work`, and all that it starts, as this user. A query that `work` returns is executed as that user too.
   * Under `strict`, the user ends when `work` settles.
   */
  runAs<T>(payload: Payload, work: () => T, options?: GuardOptions): Promise<Awaited<T>>;
  /**
   * Runs `work` without any rule, as for a sign-in or a migration. Under `strict`, that ends when `work` settles.
   * Each of its calls is a `"bypassed"` decision, with the `reason`.
   */
  unguarded<T>(work: () => T, options?: { reason?: string | undefined }): Promise<Awaited<T>>;
  /**
   * A middleware for Express and Connect. What follows it runs as `payloadOf(request)` until the response is ended.
   * `payloadOf` is called for each operation, and cannot be async. Null or undefined is no user, unless the policy's
   * `payload` schema makes one of it. `termsOf` is called likewise, and gives what `runAs` takes as its options.
   */
  middleware<Request = any>(
    payloadOf: (request: Request) => Payload | null | undefined,
    termsOf?: (request: Request) => GuardOptions | undefined,
  ): (request: Request & IncomingMessage, response: ServerResponse, next: () => void) => void;
}

/**
 * Puts the policy under every model of the connection, and of those that its `useDb` makes. The models may be defined
 * before or after the call, and the connection need not be open.
 */
export declare function guardMongoose<Rules extends Pick<Policy<any, any>, "guard">>(
  policy: Rules,
  connection: Connection,
): MongooseAccess<Parameters<Rules["guard"]>[1]>;
