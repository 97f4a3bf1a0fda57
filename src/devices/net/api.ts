// `vm.net`, on the owner's thread.

import * as z from "zod";
import { check } from "../../base/check.ts";
import { ConfigError } from "../../base/errors.ts";
import { type Halt, HaltError } from "../../base/halt.ts";
import { LAST_PORT, parseIp } from "../../net/addresses.ts";
import type { CapturedFrame } from "../../net/capture.ts";
import type { NetFaults } from "../../net/faults.ts";
import { parseNic, spellNic } from "../../net/spec.ts";
import type { Owner, OwnerPart } from "../module.ts";
import { type GuestConnection, Socket } from "../socket.ts";
import type { Network } from "./device.ts";

export interface NicStatus {
  /** The NIC's number. */
  nic: number;
  /** What is behind it, as the option `net` spells that. */
  net: string;
  mac: string;
  /** The guest's IPv4 address, once it has one. */
  address?: string;
  isUp: boolean;
  faults: NetFaults;
  /** The other NICs on its switch. */
  neighbours?: { mac: string; address?: string }[];
}

export interface ConnectOptions {
  /** The NIC to connect through. The default is the first. */
  nic?: number;
  /** The guest's IPv4 address. The default is the one that it took from DHCP, or else the one that it was last seen with. */
  address?: string;
}

const MAX_DELAY_MS = 60_000;
const SHARE = "must be a number from 0 to 1";
const share = z.number(SHARE).min(0, SHARE).max(1, SHARE).optional();
const DELAY = `must be a number from 0 to ${MAX_DELAY_MS}`;

const Faults = z.strictObject(
  {
    loss: share,
    delayMs: z.number(DELAY).min(0, DELAY).max(MAX_DELAY_MS, DELAY).optional(),
    reorder: share,
    bytesPerSecond: z.number("must be a number").min(1, "must be at least 1").optional(),
    dead: z.boolean("must be true or false").optional(),
  },
  "must be an object",
) satisfies z.ZodType<NetFaults>;

/** The user's connections. */
export class NetPart implements OwnerPart {
  readonly #owner: Owner<Network>;
  readonly #sockets = new Map<string, Socket>();

  constructor(owner: Owner<Network>) {
    this.#owner = owner;
  }

  async connect(port: number, { nic, address }: ConnectOptions = {}): Promise<GuestConnection> {
    if (!Number.isInteger(port) || port < 1 || port > LAST_PORT) {
      throw new ConfigError(`a port is a whole number from 1 to ${LAST_PORT}, not ${typeof port === "string" ? `"${port}"` : port}`);
    }
    const ip = address === undefined ? undefined : parseIp(String(address));
    if (address !== undefined && ip === undefined) throw new ConfigError(`"${address}" is not an IPv4 address`);
    if (this.#owner.halt) throw new HaltError(this.#owner.halt);
    this.#owner.noteInput();
    // The socket comes first, because the guest may speak at the moment that it accepts.
    const id = crypto.randomUUID();
    const socket = new Socket(this.#owner, id, () => this.#sockets.delete(id));
    this.#sockets.set(id, socket);
    try {
      await this.#owner.call((network) => network.connect(id, port, nic, ip));
    } catch (error) {
      this.#sockets.delete(id);
      throw this.#owner.halt ? new HaltError(this.#owner.halt) : error;
    }
    return socket.connection;
  }

  // The device calls the next three.

  async receive(id: string, bytes: Uint8Array): Promise<void> {
    await this.#sockets.get(id)?.inbox.push(bytes);
  }

  ended(id: string): void {
    this.#sockets.get(id)?.inbox.end();
  }

  broken(id: string, message: string, halt: Halt | undefined = this.#owner.ending): void {
    this.#sockets.get(id)?.fail(halt ? new HaltError(halt) : new Error(message));
    this.#sockets.delete(id);
  }

  changed(ended: HaltError | undefined): void {
    if (ended) for (const id of this.#sockets.keys()) this.broken(id, ended.message, ended.halt);
  }
}

/** A machine's NICs, by their numbers. A running guest notices every change by itself. */
export class MachineNet {
  readonly #owner: Owner<Network>;
  readonly #part: NetPart;

  /** @internal */
  constructor(owner: Owner<Network>, part: NetPart) {
    this.#owner = owner;
    this.#part = part;
  }

  list(): Promise<NicStatus[]> {
    return this.#owner.call((network) => network.list());
  }

  /** Adds a NIC, and gives its number. In a built guest that runs, it resolves when the NIC has its address. */
  async add(net: string): Promise<number> {
    const text = spellNic(parseNic(String(net)));
    return this.#owner.call((network) => network.add(text));
  }

  /** Its connections break. */
  remove(nic: number): Promise<void> {
    return this.#owner.call((network) => network.remove(nic));
  }

  /** Pulls the cable, or plugs it in again. The guest is told, and its connections go on if it comes back in time. */
  async setLink(nic: number, isUp: boolean): Promise<void> {
    if (typeof isUp !== "boolean") throw new ConfigError("a link is set to true or to false");
    return this.#owner.call((network) => network.setLink(nic, isUp));
  }

  /** Replaces the NIC's faults. `{}` ends them. */
  async setFaults(nic: number, faults: NetFaults): Promise<void> {
    const checked = check(Faults, faults);
    return this.#owner.call((network) => network.setFaults(nic, checked));
  }

  /** Connects to a TCP port of the guest, with no port on the host. It waits for a guest that is booting, for up to a minute. */
  connect(port: number, options?: ConnectOptions): Promise<GuestConnection> {
    return this.#part.connect(port, options);
  }

  /** As `fetch`, but every `http:` URL leads to the guest, whatever its host. A URL that is only a path is on port 80. */
  async fetch(url: string | URL | Request, init: RequestInit & ConnectOptions = {}): Promise<Response> {
    const { fetchOver } = await import("../../net/http/client.ts");
    const request = new Request(url instanceof Request ? url : new URL(url, "http://guest/"), init);
    return fetchOver(({ port }) => this.connect(Number(port || 80), init), request, init.headers);
  }

  /** Keeps the latest frames of every NIC in memory, from now on. */
  startCapture(): Promise<void> {
    return this.#owner.call((network) => network.setCapturing(true));
  }

  /** Ends the capture, and gives it as a pcap file. */
  async stopCapture(): Promise<Blob> {
    const [file] = await Promise.all([this.captured(), this.discardCapture()]);
    return file;
  }

  /** @internal */
  discardCapture(): Promise<void> {
    return this.#owner.call((network) => network.setCapturing(false));
  }

  /** @internal The capture so far. */
  captured(): Promise<Blob> {
    return this.#owner.call((network) => network.captured());
  }

  /** @internal Undefined while there is no capture. */
  latestFrames(count: number): Promise<CapturedFrame[] | undefined> {
    return this.#owner.call((network) => network.latestFrames(count));
  }
}
