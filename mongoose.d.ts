import type { Connection } from "mongoose";
import type { AccessPayload, Policy } from "./index";

/** Says as whom the models of a connection read and write. Outside these two, they throw. */
export interface MongooseAccess<Payload = AccessPayload> {
  /** Runs `work`, and all that it starts, as this user. A query that `work` returns is executed as that user too. */
  runAs<T>(payload: Payload, work: () => T): Promise<Awaited<T>>;
  /** Runs `work` without any rule, as for a sign-in or a migration. */
  unguarded<T>(work: () => T): Promise<Awaited<T>>;
}

/**
 * Puts the policy under every model of the connection, and of those that its `useDb` makes. The models may be defined
 * before or after the call, and the connection need not be open.
 */
export declare function guardMongoose<Rules extends Pick<Policy<any>, "guard">>(
  policy: Rules,
  connection: Connection,
): MongooseAccess<Parameters<Rules["guard"]>[1]>;
