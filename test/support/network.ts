import { once } from "node:events";
import { onTestFinished } from "vitest";

/** Starts a server on loopback for the present test, and gives its port. */
export async function listen(server) {
  await once(server.listen({ port: 0, host: "127.0.0.1", backlog: 4096 }), "listening");
  onTestFinished(() => void server.close());
  return server.address().port;
}

export function framesOf(pcap: Buffer) {
  const frames: Buffer[] = [];
  for (let at = 24; at < pcap.length; at += 16 + frames.at(-1).length)
    frames.push(pcap.subarray(at + 16, at + 16 + pcap.readUInt32LE(at + 8)));
  return frames;
}
