// A loopback relay in front of the test server. It lets a chosen command run, and loses its reply.
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { BSON, MongoClient } from "mongodb";

const OP_MSG = 2013;
/** The header and the flag bits. */
const FIRST_SECTION = 20;
const HOUSEKEEPING = new Set([
  "listIndexes",
  "hello",
  "isMaster",
  "ismaster",
  "ping",
  "endSessions",
  "saslStart",
  "saslContinue",
]);

/** Calls `handle` with each whole message that arrives. */
function onMessages(socket, handle) {
  let pending = Buffer.alloc(0);
  socket.on("data", (chunk) => {
    pending = Buffer.concat([pending, chunk]);
    while (pending.length >= 4 && pending.length >= pending.readInt32LE(0)) {
      const message = pending.subarray(0, pending.readInt32LE(0));
      pending = pending.subarray(message.length);
      handle(message);
    }
  });
}

/** The name of the application's command in a message, if it holds one. */
function commandIn(message) {
  if (message.readInt32LE(12) !== OP_MSG) return undefined;
  let section = FIRST_SECTION;
  // Sections of kind 1 are lists of documents. The command is the one of kind 0.
  while (message[section] !== 0) section += 1 + message.readInt32LE(section + 1);
  const body = message.subarray(section + 1, section + 1 + message.readInt32LE(section + 1));
  const [name] = Object.keys(BSON.deserialize(body));
  return HOUSEKEEPING.has(name) ? undefined : name;
}

/** A client that reaches the server of `direct`, another client, only through a relay. */
export async function relayedClient(direct) {
  const { primary = String(direct.options.hosts[0]) } = await direct.db().command({ hello: 1 });
  const { hostname, port } = new URL(`tcp://${primary}`);
  let losesReplyTo = () => false;

  const relay = createServer({ noDelay: true }, (near) => {
    const far = connect({ host: hostname, port, noDelay: true });
    const hangUp = () => [near, far].forEach((socket) => socket.destroy());
    for (const socket of [near, far]) socket.on("error", hangUp).on("close", hangUp);
    let isDoomed = false;
    onMessages(near, (message) => {
      const name = commandIn(message);
      isDoomed = name !== undefined && losesReplyTo(name);
      far.write(message);
    });
    // Waiting for the reply makes sure that the server has done the work.
    far.on("data", (chunk) => (isDoomed ? hangUp() : near.write(chunk)));
  });
  await once(relay.listen(0, "127.0.0.1"), "listening");

  const client = await new MongoClient(`mongodb://127.0.0.1:${relay.address().port}`, {
    // Or the driver would learn the server's own address, and go round the relay.
    directConnection: true,
    // Or it would wait half a second after each lost reply.
    minHeartbeatFrequencyMS: 1,
    serverMonitoringMode: "poll",
    auth: direct.options.credentials,
    authSource: direct.options.credentials?.source,
    w: 1,
  }).connect();

  return {
    client,
    /**
     * Starts a new count, and gives the list that the commands' names go into. The reply to the one at index `at` is
     * lost, and with `andRetry` also the reply to the next of that name.
     */
    record({ at, andRetry = false } = {}) {
      const commands = [];
      losesReplyTo = (name) => {
        const isRetry = commands[at] === name && commands.lastIndexOf(name) === at;
        return commands.push(name) - 1 === at || (andRetry && isRetry);
      };
      return commands;
    },
    async close() {
      await client.close();
      await once(relay.close(), "close");
    },
  };
}
