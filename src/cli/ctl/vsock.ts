// Both ends of `tabvisor ctl NAME vsock PORT`, which joins standard input and output to a port of the guest, as ssh's ProxyCommand needs.
import { closeSync } from "node:fs";
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import type { Machine } from "../../machine/machine.ts";
import { type Link, LinkClosedError } from "./link.ts";

/** Runs in the machine's process, until both directions have ended. The connection does not outlive its caller. */
export async function serveSocket({ vm, link }: { vm: Machine; link: Link }, port: number): Promise<void> {
  const socket = await vm.vsock.connect(port);
  void link.closed.then(() => socket.close());
  const sent = link.input("in").pipeTo(socket.writable);
  sent.catch(() => undefined);
  await socket.readable.pipeTo(link.output("out"), { preventAbort: true });
  await sent;
}

/** `served` is the result of the request. */
export async function joinSocket(link: Link, served: Promise<void>): Promise<void> {
  served.catch(() => undefined);
  // If a stream fails, `served` has the reason.
  (Readable.toWeb(process.stdin) as ReadableStream<Uint8Array>).pipeTo(link.output("in")).catch(() => undefined);
  try {
    await pipeline(link.input("out"), process.stdout, { end: false });
    await new Promise((resolve) => process.stdout.write("", resolve));
  } catch (error) {
    // The reader has all that it wants.
    if ((error as NodeJS.ErrnoException).code === "EPIPE") return;
    if (error instanceof LinkClosedError) await served;
    throw error;
  }
  // A guest that has closed its socket looks like one that still reads. Piped input is therefore sent to its end, but nobody types on.
  if (process.stdin.isTTY) return;
  closeSync(process.stdout.fd);
  await served;
}
