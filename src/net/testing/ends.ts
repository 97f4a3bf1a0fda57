import { finish } from "../frame.ts";
import type { Endpoint } from "../endpoint.ts";
import { Clock } from "../stack/clock.ts";
import { Stack } from "../stack/stack.ts";
import { ownSubnet } from "../stack/subnet.ts";
import type { Uplink } from "../uplink.ts";
import { GUEST_MAC } from "./frames.ts";

/** One end of a connection, which writes what it is given as far as the other lets it, and keeps what it reads. */
export class TestEnd implements Endpoint {
  other: Endpoint;
  readonly chunks: Uint8Array[] = [];
  length = 0;
  /** It says that it is full after each write, until `read` is called. */
  isSlow = false;
  hasEnded = false;
  failure: Error | undefined;
  unsent: Uint8Array = new Uint8Array(0);
  #endsAfterwards = false;

  get data() {
    return Buffer.concat(this.chunks);
  }

  send(data: Uint8Array, { end = true } = {}) {
    [this.unsent, this.#endsAfterwards] = [data, end];
    this.resume();
  }

  read() {
    this.other.resume();
  }

  write(bytes: Uint8Array) {
    this.chunks.push(bytes);
    this.length += bytes.length;
    return !this.isSlow;
  }

  resume() {
    while (this.unsent.length > 0) {
      const part = this.unsent.subarray(0, 30_000);
      this.unsent = this.unsent.subarray(part.length);
      if (!this.other.write(part)) return;
    }
    if (!this.#endsAfterwards) return;
    this.#endsAfterwards = false;
    this.other.end();
  }

  end() {
    this.hasEnded = true;
  }

  abort(reason: Error) {
    this.failure = reason;
  }
}

export function runningClock() {
  const clock = new Clock();
  clock.setRunning(true);
  return clock;
}

/** A stack whose frames for the guest are collected. `send` gives those that one frame provokes. */
export function testStack(uplink?: Uplink) {
  const [frames, warnings] = [[] as Buffer[], [] as string[]];
  const nic = { mac: Number.parseInt(GUEST_MAC, 16), mtu: 1500, deliver: (frame) => void frames.push(Buffer.from(finish(frame))) };
  const stack = new Stack({
    nic,
    clock: runningClock(),
    uplink,
    subnet: () => ownSubnet(0, true),
    onForbidden: (text) => warnings.push(text),
  });
  const send = async (...sent: Uint8Array[]) => {
    for (const bytes of sent) stack.receive({ bytes: new Uint8Array(bytes) });
    await new Promise((resolve) => setImmediate(resolve));
    return frames.splice(0);
  };
  return { stack, frames, warnings, send };
}
