// The way out `nat`, through the host's own sockets. Each address is checked at the moment that it is used, after any name has been
// resolved, so no answer of a name server can lead past the policy.
import { execFile } from "node:child_process";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { connect } from "node:net";
import { networkInterfaces } from "node:os";
import type { Answer, RecordType } from "@dnsquery/dns-packet";
import { isWithin, LOOPBACK, parseIp } from "../net/addresses.ts";
import type { Endpoint } from "../net/endpoint.ts";
import { LOOPBACK_RANGE, type Policy, refusalOf } from "../net/policy.ts";
import { type Datagrams, type OnDatagram, Refusal, type Uplink } from "../net/uplink.ts";
import { systemReason } from "./node-file.ts";
import { addressesOf, recordsOf } from "./node-names.ts";
import { MAX_UNSENT_DATAGRAM_BYTES, SocketEnd } from "./node-sockets.ts";

const OWN_ADDRESSES_MS = 1000;
const MAX_HOSTS_OF_SOCKET = 256;
const MAX_PINGS = 8;
const PING_MS = 4000;

function refusalFor(error: NodeJS.ErrnoException, host: string, port: number): Refusal {
  const kind = error.code === "ECONNREFUSED" ? "closed" : error.code === "EMFILE" || error.code === "ENFILE" ? "forbidden" : "unreachable";
  return new Refusal(kind, `the guest cannot reach ${host}:${port}: ${systemReason(error)}`);
}

export class NatUplink implements Uplink {
  readonly #policy: Policy;
  #own = { addresses: [] as string[], readAt: -Infinity };
  #pings = 0;

  constructor(policy: Policy) {
    this.#policy = policy;
  }

  async connect(host: string, port: number, guest: Endpoint): Promise<Endpoint> {
    const socket = connect({ host: await this.#permitted(host, port), port, allowHalfOpen: true });
    await once(socket, "connect").catch((error: Error) => Promise.reject(refusalFor(error, host, port)));
    return new SocketEnd(socket).join(guest);
  }

  openUdp(onDatagram: OnDatagram): Datagrams {
    const socket = createSocket("udp4").on("error", () => undefined);
    /** By each address that has been sent to, the host that the caller named. */
    const hosts = new Map<string, string>();
    const addresses = new Map<string, Promise<string>>();
    let isOpen = true;
    socket.on("message", (bytes, { address, port }) => hosts.has(address) && onDatagram(hosts.get(address)!, port, bytes));
    return {
      send: async (host, port, bytes) => {
        if (addresses.size === MAX_HOSTS_OF_SOCKET) for (const map of [hosts, addresses]) map.clear();
        const key = `${host}:${port}`;
        if (!addresses.has(key)) addresses.set(key, this.#permitted(host, port));
        const address = await addresses.get(key)!;
        hosts.set(address, host);
        if (isOpen && socket.getSendQueueSize() < MAX_UNSENT_DATAGRAM_BYTES) socket.send(bytes, port, address);
      },
      close() {
        if (isOpen) socket.close();
        isOpen = false;
      },
    };
  }

  /** Node has no socket for ICMP, and the host's `ping` needs no root. */
  async ping(address: string): Promise<void> {
    const refusal = this.#refusalOf(address);
    if (refusal || this.#pings === MAX_PINGS) throw refusal ?? new Refusal("unreachable", "too many pings are under way");
    const flags = process.platform === "win32" ? ["-n", "1"] : ["-n", "-c", "1"];
    this.#pings++;
    await new Promise<void>((resolve, reject) =>
      execFile("ping", [...flags, address], { timeout: PING_MS, windowsHide: true }, (error, output) => {
        this.#pings--;
        if (error?.code === "ENOENT")
          reject(new Refusal("forbidden", "the guest can ping only its router, because the host has no program ping"));
        // Windows reports success for an error that a router has sent.
        else if (error || !/ttl=/i.test(output)) reject(new Refusal("unreachable", `${address} has not answered a ping`));
        else resolve();
      }),
    );
  }

  /** The guest does not even learn the addresses that it may not reach, or their names. */
  async resolve(name: string, type: RecordType): Promise<Answer[] | undefined> {
    const reversed = /^([\d.]+)\.in-addr\.arpa$/i.exec(name)?.[1]?.split(".").reverse().join(".");
    if (reversed !== undefined && this.#refusalOf(reversed)) return undefined;
    if (type !== "A") return recordsOf(name, type);
    const addresses = await addressesOf(name);
    // The guest can reach only the first of the loopback's addresses.
    const open = addresses?.filter((each) => !this.#refusalOf(each) && (each === LOOPBACK || !isWithin(parseIp(each)!, LOOPBACK_RANGE)));
    const refusal = open?.length === 0 && addresses![0] !== undefined && this.#refusalOf(addresses![0]);
    if (refusal) throw new Refusal("forbidden", `${name} was not resolved, because ${refusal.message}`);
    return open?.map((data) => ({ name, type, data }));
  }

  #refusalOf(address: string, port?: number): Refusal | undefined {
    const ip = parseIp(address);
    if (ip === undefined || port === 0) return new Refusal("unreachable", `there is no way to ${address}`);
    if (performance.now() - this.#own.readAt > OWN_ADDRESSES_MS) {
      const addresses = Object.values(networkInterfaces()).flatMap((list = []) => list.map((each) => each.address));
      this.#own = { addresses, readAt: performance.now() };
    }
    return refusalOf(this.#policy, ip, port, this.#own.addresses.includes(address));
  }

  /** Gives the host's first address that the policy allows. */
  async #permitted(host: string, port: number): Promise<string> {
    const addresses = parseIp(host) === undefined ? ((await addressesOf(host).catch(() => [])) ?? []) : [host];
    const address = addresses.find((each) => !this.#refusalOf(each, port));
    if (address !== undefined) return address;
    throw addresses.length > 0 ? this.#refusalOf(addresses[0]!, port) : new Refusal("unreachable", `the name ${host} has no address`);
  }
}
