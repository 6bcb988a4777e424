// What a command is, and what it is given.

import { type Db, MongoClient } from "mongodb";
import { requireEscaped } from "./passwords";
import { Progress } from "./progress";

export class UsageError extends Error {}

export interface Flag {
  /** What it takes, for the help. A switch takes nothing. */
  value?: string;
  help: string;
}

export interface Result {
  /** For `--json`. */
  data: unknown;
  text: string;
  hasFindings: boolean;
}

export interface Command {
  usage: string;
  summary: string;
  /** Ends the sentence "It exits with 1 if". */
  findings: string;
  /** How many arguments it takes besides its options. */
  operands: number;
  flags: Record<string, Flag>;
  run(invocation: Invocation): Promise<Result>;
}

export const COMMON_FLAGS: Record<string, Flag> = {
  uri: { value: "<uri>", help: "The server. The default is the variable MONGODB_URI." },
  db: { value: "<name>", help: "The database. The default is the one in the URI." },
  json: { help: "Print Extended JSON." },
  help: { help: "Print this." },
};

const CONNECT_MS = 5000;

export class Invocation {
  readonly progress = new Progress();
  #client: MongoClient | undefined;

  constructor(
    readonly operands: string[],
    private readonly flags: Record<string, (string | true)[]>,
  ) {}

  isSet(flag: string): boolean {
    return Object.hasOwn(this.flags, flag);
  }

  optional(flag: string): string | undefined {
    const [value, ...others] = (this.flags[flag] ?? []) as string[];
    if (others.length > 0) throw new UsageError(`--${flag} is given more than once`);
    return value;
  }

  required(flag: string): string {
    const value = this.optional(flag);
    if (value === undefined) throw new UsageError(`--${flag} is missing; see --help`);
    return value;
  }

  /** From each use of the flag, with commas between. */
  list(flag: string): string[] {
    const items = ((this.flags[flag] ?? []) as string[]).flatMap((value) => value.split(","));
    if (items.some((item) => item.trim() === "")) throw new UsageError(`--${flag} has an empty value`);
    return items.map((item) => item.trim());
  }

  /** An empty `--uri` is a mistake, as from a variable that is not set. */
  get uri(): string | undefined {
    return this.optional("uri") ?? (process.env.MONGODB_URI || undefined);
  }

  async connect(): Promise<Db> {
    const { uri } = this;
    if (!uri) throw new UsageError("this needs a server: give --uri, or set MONGODB_URI");
    const name = this.optional("db");
    if (name === "") throw new UsageError("--db has an empty value");
    requireEscaped(uri);
    const limit = /serverSelectionTimeoutMS=/i.test(uri) ? {} : { serverSelectionTimeoutMS: CONNECT_MS };
    try {
      this.#client = new MongoClient(uri, limit);
    } catch (error) {
      throw new UsageError(`the URI is not valid: ${(error as Error).message}`);
    }
    await this.#client.connect().catch((error: Error) => {
      throw new Error(`cannot connect to the server: ${error.message}`);
    });
    return this.#client.db(name);
  }

  async close(): Promise<void> {
    this.progress.stop();
    await this.#client?.close();
  }
}
