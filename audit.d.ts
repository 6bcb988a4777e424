import type { AccessPayload, Action, AudienceOptions, Policy } from "./index";

// Only what is marked `export` is public.
export {};

type AnyDb = Parameters<Policy["guard"]>[0];

/** The payloads to ask about, each under a name of your choice. */
export type Users<Payload = AccessPayload> = Readonly<Record<string, Payload>>;

export interface AuditOptions extends Omit<AudienceOptions, "shardKey"> {
  /** Only these collections. The default is all that the policy names. */
  collections?: readonly string[] | undefined;
  /** Is called before each user's collection is counted, with how many are done and how many there are. */
  onProgress?: ((done: number, total: number) => void) | undefined;
}

/** The documents of one collection on which one user has one role. */
export interface MatrixRow {
  user: string;
  collection: string;
  /** It is null under `access: []`. */
  role: string | null;
  /** How many there are. It is never 0. */
  documents: number;
  /** The root fields of those documents that the role may read, in whole or in part. A ban has none. */
  read: string[];
  /** The same for updates, with the fields that the schema or the role names. */
  update: string[];
  /** Whether the role may delete them. */
  delete: boolean;
}

export interface AccessMatrix {
  /** By user, by collection, and then in the order of the roles. */
  rows: MatrixRow[];
  /** The roles that none of the users has for any document. */
  unreached: { collection: string; role: string }[];
}

/** How one action of one user changes in one collection. */
export interface AccessChange {
  user: string;
  collection: string;
  action: Action;
  /** How many documents allow the action only afterwards. */
  gained: number;
  /** How many allow it only before. */
  lost: number;
  /** The paths that it reaches only afterwards, in some document that allows it both before and afterwards. */
  gainedFields: string[];
  /** The same, for those that it reaches only before. */
  lostFields: string[];
  /** The lowest few `_id`s of the gained and the lost documents. If there are none, of those whose fields change. */
  examples: unknown[];
}

/**
 * Counts on the server which roles each user has, and on how many documents. It writes nothing, and asks no validator.
 * @throws `PayloadError`, which names the user.
 */
export declare function accessMatrix<Payload = AccessPayload>(
  policy: Policy<any, Payload>,
  db: AnyDb,
  users: Users<NoInfer<Payload>>,
  options?: AuditOptions,
): Promise<AccessMatrix>;

/**
 * What each user gains and loses if `after` replaces `before`, by user, collection and action. It is empty if they give
 * the same access to the stored documents.
 * @throws `PayloadError`, which names the user.
 */
export declare function accessDiff<Payload = AccessPayload>(
  before: Policy<any, any>,
  after: Policy<any, Payload>,
  db: AnyDb,
  users: Users<NoInfer<Payload>>,
  options?: AuditOptions,
): Promise<AccessChange[]>;
