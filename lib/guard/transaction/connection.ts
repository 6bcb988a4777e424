// One connection of the client's pool, kept for transactions of ours from their start to their end.
//
// Other writers of a transaction's documents wait for it on the server, each on a connection. If they took the last one, the
// transaction could neither commit nor abort. The driver keeps a connection for a session only behind a load balancer, so this
// does the same through its internals. Where those are not as expected, the session uses the pool as any other.

import type { ClientSession } from "mongodb";
import type { Call } from "../call";
import { execute } from "../server/execute";

const ROOM_EVERY_MS = 10;

interface Connection {
  closed: boolean;
  destroy(options?: object): void;
}

interface Pool {
  checkOut(callbackOrOptions: unknown): Promise<Connection> | undefined;
  checkIn(connection: Connection): void;
  processWaitQueue(): void;
  checkedOutConnections: Set<Connection>;
  waitQueueSize: number;
}

interface Server {
  description: { isWritable: boolean };
  pool: Pool;
}

interface Client {
  topology?: { s?: { servers?: Map<string, Server> } };
}

function isUsable({ description, pool }: Server): boolean {
  const methods = [pool?.checkOut, pool?.checkIn, pool?.processWaitQueue, pool?.checkedOutConnections?.delete];
  return description?.isWritable && methods.every((method) => typeof method === "function");
}

/** Early releases of driver 6 take a callback, and later ones take options and give a promise. */
function checkOut(pool: Pool): Promise<Connection> {
  return new Promise((resolve, reject) => {
    const done = (error: unknown, connection: Connection): void => (error ? reject(error) : resolve(connection));
    pool.checkOut(Object.assign(done, { timeoutContext: {} }))?.then(resolve, reject);
  });
}

export class ReservedConnection {
  /** The pool no longer counts it. */
  #isExtra = false;
  #isLent = false;

  private constructor(
    private readonly server: Server,
    private readonly connection: Connection,
  ) {}

  /** Waits its turn at the pool, as a command would. */
  static async take(call: Call): Promise<ReservedConnection | undefined> {
    const { client } = call.guard.db;
    const servers = [...((client as Client).topology?.s?.servers?.values() ?? [])].filter(isUsable);
    const server = servers[Math.floor(Math.random() * servers.length)];
    if (!server || client.options.loadBalanced) return undefined;
    // The transaction's first command reports a server that is down.
    const taking = execute(call, "continue", () => checkOut(server.pool)).then(
      (connection) => new ReservedConnection(server, connection),
      () => undefined,
    );
    try {
      if (await call.waitFor(taking, client.options.waitQueueTimeoutMS || Infinity)) return await taking;
      const message = "Timed out while checking out a connection from connection pool";
      throw new call.guard.driver.classes.MongoDriverError(message);
    } catch (error) {
      void taking.then((late) => late?.release());
      throw error;
    }
  }

  /** The session's commands use it, until it fails or its server steps down. */
  pin(session: ClientSession): void {
    const { server, connection } = this;
    // The pool does not know this object, so the driver cannot hand the connection back behind our back.
    const standIn = new Proxy(connection, {});
    const get = (): Connection | undefined =>
      this.#isLent || connection.closed || !server.description.isWritable ? undefined : standIn;
    Object.defineProperty(session, "pinnedConnection", { get, set() {}, configurable: true });
  }

  /** Until the result is called, the application has the session. It may send several commands at once, so they use the pool. */
  lend(): () => void {
    const watching = setInterval(() => this.makeRoom(), ROOM_EVERY_MS);
    this.#isLent = true;
    return () => {
      clearInterval(watching);
      this.#isLent = false;
    };
  }

  /** Lets the pool open another in its place, if a command is waiting. That may be one that the transaction needs. */
  makeRoom(): void {
    const { pool } = this.server;
    if (pool.waitQueueSize === 0) return;
    this.#isExtra ||= pool.checkedOutConnections.delete(this.connection);
    pool.processWaitQueue();
  }

  release(): void {
    const { server, connection } = this;
    if (this.#isExtra) {
      connection.destroy({ force: false });
      server.pool.checkedOutConnections.add(connection);
    }
    server.pool.checkIn(connection);
  }
}
