// A relay on loopback that holds back each request, as a network would. It has a thread of its own.
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { isMainThread, parentPort, Worker, workerData } from "node:worker_threads";
import { MongoClient } from "mongodb";

const HOST = "127.0.0.1";

/** A client of the server at `uri`, which is `roundTripMs` further away. */
export async function distantServer(uri, roundTripMs) {
  const direct = await new MongoClient(uri).connect();
  if (roundTripMs === 0) return { uri, client: direct, close: () => direct.close() };
  const { primary = String(direct.options.hosts[0]) } = await direct.db().command({ hello: 1 });
  await direct.close();
  const relay = new Worker(new URL(import.meta.url), { workerData: { primary, roundTripMs } });
  const [port] = await once(relay, "message");
  // Without this, the driver would learn the server's own address, and go round the relay.
  const relayed = `mongodb://${HOST}:${port}/?directConnection=true`;
  const client = await new MongoClient(relayed).connect();
  return { uri: relayed, client, close: () => client.close().then(() => relay.terminate()) };
}

if (!isMainThread) {
  const { hostname: host, port } = new URL(`tcp://${workerData.primary}`);
  const relay = createServer({ noDelay: true }, (near) => {
    const far = connect({ host, port, noDelay: true });
    const hangUp = () => [near, far].forEach((socket) => socket.destroy());
    for (const socket of [near, far]) socket.on("error", hangUp).on("close", hangUp);
    near.on("data", (chunk) => setTimeout(() => far.write(chunk), workerData.roundTripMs));
    far.pipe(near);
  });
  relay.listen(0, HOST, () => parentPort.postMessage(relay.address().port));
}
