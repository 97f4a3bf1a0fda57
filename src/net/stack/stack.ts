// The network stack behind one NIC. It plays the guest's DHCP server, name server and router. Each of the guest's TCP connections ends
// here, and goes on as a connection of the uplink, so no packet of the guest's ever leaves as it is.

import { errorMessage, GuestError } from "../../base/errors.ts";
import type { InspectNode } from "../../base/inspect.ts";
import { logger } from "../../base/log.ts";
import { formatIp, isGroupMac, isWithin, LOOPBACK, rangeOf } from "../addresses.ts";
import type { Endpoint } from "../endpoint.ts";
import type { Frame } from "../frame.ts";
import {
  Arp,
  ArpOperation,
  Ethernet,
  EtherType,
  FRAGMENT_OFFSET,
  hasGoodChecksum,
  Icmp,
  IcmpType,
  type IpPacket,
  Port,
  Protocol,
  pseudoSum,
  readIp,
  Udp,
} from "../packets.ts";
import { LOOPBACK_RANGE } from "../policy.ts";
import { Refusal, type Uplink } from "../uplink.ts";
import type { Clock } from "./clock.ts";
import { answerDhcp, readDhcp } from "./dhcp.ts";
import { Reassembly } from "./fragments.ts";
import { type Ends, type GuestSide, Link, STACK_MAC } from "./link.ts";
import { NameServer } from "./name-server.ts";
import { nameServerOf, type Subnet, switchSubnet } from "./subnet.ts";
import { readSegment } from "./tcp-segment.ts";
import { TcpTable } from "./tcp-table.ts";
import { UdpTable } from "./udp-table.ts";

const log = logger("net");

const UNREACHABLE_CODES = { unreachable: 1, closed: 3, forbidden: 13 } as const;
/** How long the guest has to accept a connection. That is long enough for a boot. */
const CALL_PATIENCE_MS = 60_000;
const ADDRESS_POLL_MS = 100;
/** A guest with a bridge may ask for this many addresses, unless they are a switch's to give. */
const MAX_DHCP_CLIENTS = 16;

export interface StackParts {
  readonly nic: GuestSide;
  readonly clock: Clock;
  readonly uplink?: Uplink;
  /** Undefined if the guest gets no address from the stack. */
  subnet(): Subnet | undefined;
  /** Tells the user what the guest was not allowed to do. */
  onForbidden(message: string): void;
}

/** What the stack knows of the guest's address. Both are undefined at first. */
export interface Whereabouts {
  /** The address that the guest has taken from DHCP. */
  leased?: number;
  /** The address from which the guest has last sent an ARP packet. */
  seen?: number;
}

export class Stack {
  readonly names: NameServer;
  whereabouts: Whereabouts = {};
  /** Whether DHCP has told the guest of an address, which therefore cannot change any more without its noticing. */
  hasOffered = false;
  readonly #parts: StackParts;
  readonly #link: Link;
  readonly #tcp: TcpTable;
  readonly #udp: UdpTable;
  readonly #reassembly = new Reassembly();
  readonly #counts = { malformed: 0, refused: 0 };
  #otherClients: number[] = [];
  /** The address from which the stack has last called a guest that is outside of its subnet. */
  #borrowed: number | undefined;
  #ending: Error | undefined;

  constructor(parts: StackParts) {
    this.#parts = parts;
    this.#link = new Link(parts.nic, parts.clock);
    this.#tcp = new TcpTable(this.#link);
    this.#udp = new UdpTable(this.#link);
    this.names = new NameServer(
      parts.uplink,
      () => parts.subnet()?.host ?? 0,
      (reason) => this.#note(reason),
    );
  }

  /** Returns whether the frame was for the stack. It must have an Ethernet header. */
  receive({ bytes, offload }: Frame): boolean {
    const { target, source, type } = Ethernet.read(bytes);
    const [isOwn, packet] = [target === STACK_MAC, bytes.subarray(Ethernet.size)];
    try {
      if (type === EtherType.ARP) return this.#receiveArp(packet) || isOwn;
      if (type !== EtherType.IPV4 || !(isOwn || isGroupMac(target))) return isOwn;
      const ip = readIp(packet);
      const isDhcp = this.#isDhcp(ip);
      if (!isOwn && !isDhcp) return false;
      if (!hasGoodChecksum(ip.header)) throw new GuestError("an IPv4 header has a wrong checksum");
      this.#link.learn(ip.source, source);
      const whole = this.#reassembly.add(ip, this.#parts.clock.now());
      if (whole) this.#receiveIp(whole, offload !== undefined);
      return true;
    } catch (error) {
      if (!(error instanceof GuestError)) throw error;
      this.#counts.malformed++;
      log.info(error.message);
      return isOwn;
    }
  }

  /** Connects `peer` to a port of the guest. If this rejects, the peer has not been called. */
  async call(port: number, peer: Endpoint, address?: number): Promise<Endpoint> {
    const { clock } = this.#parts;
    const [deadline, ending] = [clock.now() + CALL_PATIENCE_MS, this.#ending];
    while (this.#ending === ending) {
      const ends = this.#endsFor(port, address);
      if (clock.now() >= deadline) {
        throw new Error(ends ? `the guest does not answer at ${formatIp(ends.guest)}` : "the guest has shown no address on its NIC");
      }
      try {
        if (ends) return await this.#tcp.call(ends, peer);
        await new Promise((resolve) => setTimeout(resolve, ADDRESS_POLL_MS));
      } catch (error) {
        if (!(error instanceof Refusal && error.kind === "unreachable")) throw error;
      }
    }
    throw this.#ending;
  }

  /** Sends a datagram to a port of the guest. `caller` names its sender, who gets the guest's answers through `reply`. */
  sendDatagram(port: number, caller: string, bytes: Uint8Array, reply: (bytes: Uint8Array) => void): void {
    const ends = this.#endsFor(port);
    if (ends) this.#udp.sendIn(ends, caller, bytes, reply);
  }

  /** Whether the guest is known to use the address that it has leased. If not, it is asked, so a later call may know. */
  checkAddress(): boolean {
    const { leased, seen } = this.whereabouts;
    if (leased !== undefined && seen !== leased) this.#link.sendArp(this.#router, leased);
    return leased !== undefined && seen === leased;
  }

  /** The frames that tell a copy of the guest that its connections have not come along. */
  resets(): Uint8Array[] {
    return this.#tcp.resets();
  }

  /** Ends every connection, and fails the calls that wait. */
  endAll(reason: Error): void {
    this.#ending = reason;
    this.#tcp.dropAll(reason);
    this.#udp.clear();
  }

  /** The guest has lost its address. Calls that wait for it go on waiting. */
  forgetGuest(reason: Error): void {
    this.#retryCalls();
    this.#tcp.dropAll(reason);
    this.#link.forget();
    [this.whereabouts, this.hasOffered, this.#otherClients] = [{}, false, []];
  }

  inspect() {
    return { ...this.#counts, tcp: this.#tcp, udp: this.#udp } satisfies InspectNode;
  }

  #endsFor(guestPort: number, given?: number): Omit<Ends, "port"> | undefined {
    const subnet = this.#parts.subnet();
    const guest = given ?? this.whereabouts.leased ?? this.whereabouts.seen ?? subnet?.guest;
    if (guest === undefined) return undefined;
    if (subnet && isWithin(guest, rangeOf(subnet.guest, subnet.prefix))) return { guest, guestPort, address: subnet.host };
    return { guest, guestPort, address: (this.#borrowed = switchSubnet(guest, 24).host) };
  }

  #retryCalls(): void {
    this.#tcp.dropAll(new Refusal("unreachable", "the guest's address has changed"), (connection) => connection.isCalling);
  }

  #noteAddress(change: Whereabouts): void {
    const { leased, seen } = this.whereabouts;
    const now = Object.assign(this.whereabouts, change);
    if ((now.leased ?? now.seen) !== (leased ?? seen)) this.#retryCalls();
  }

  #isOwn(address: number): boolean {
    const subnet = this.#parts.subnet();
    return address === this.#borrowed || (subnet !== undefined && (address === subnet.host || address === nameServerOf(subnet)));
  }

  #receiveArp(bytes: Uint8Array): boolean {
    const arp = Arp.read(bytes);
    if (arp.protocol !== EtherType.IPV4) return false;
    this.#link.learn(arp.source, arp.sourceMac);
    if (arp.source !== 0) this.#noteAddress({ seen: arp.source });
    // A guest that asks whether an address is free, or announces its own, must not hear that the stack has it.
    if (arp.operation !== ArpOperation.REQUEST || arp.source === 0 || arp.source === arp.target || !this.#isOwn(arp.target)) return false;
    this.#link.sendArp(arp.target, arp.source, arp.sourceMac);
    return true;
  }

  /** A reply of a DHCP server in the guest is not for the stack. */
  #isDhcp({ protocol, fragment, payload }: IpPacket): boolean {
    if (protocol !== Protocol.UDP || fragment & FRAGMENT_OFFSET || !this.#parts.subnet()) return false;
    return Udp.read(payload).targetPort === Port.DHCP_SERVER;
  }

  #receiveIp(packet: IpPacket, isOffloaded: boolean): void {
    const { source, target, protocol, payload } = packet;
    if (packet.hops <= 1 && !this.#isOwn(target) && !this.#isDhcp(packet)) {
      return this.#link.sendError(this.#router, { type: IcmpType.TIME_EXCEEDED, code: 0 }, packet);
    }
    if (protocol === Protocol.ICMP) return this.#receiveIcmp(packet);
    if (protocol !== Protocol.TCP && protocol !== Protocol.UDP) {
      return this.#refuse(
        packet,
        new Refusal("forbidden", `the guest has sent IP protocol ${protocol}, and only TCP, UDP and ping get out`),
      );
    }
    const { sourcePort, targetPort, length, checksum } = Udp.read(payload);
    const isSummed = !isOffloaded && (protocol === Protocol.TCP || checksum !== 0);
    if (isSummed && !hasGoodChecksum(payload, pseudoSum(source, target, protocol, payload.length))) {
      throw new GuestError("a TCP or UDP packet has a wrong checksum");
    }
    const ends = { guest: source, guestPort: sourcePort, address: target, port: targetPort };
    if (protocol === Protocol.TCP) return this.#receiveTcp(packet, ends);
    if (length < Udp.size || length > payload.length) throw new GuestError("a UDP header has a wrong length");
    this.#receiveUdp(packet, ends, payload.subarray(Udp.size, length));
  }

  #receiveIcmp(packet: IpPacket): void {
    const { source, target, payload } = packet;
    const header = Icmp.read(payload);
    if (!hasGoodChecksum(payload)) throw new GuestError("an ICMP message has a wrong checksum");
    if (header.type !== IcmpType.ECHO) return;
    const reply = (): void => this.#link.sendIcmp(target, source, { ...header, type: IcmpType.ECHO_REPLY }, payload.subarray(Icmp.size));
    if (this.#isOwn(target)) return reply();
    const ping = async (): Promise<void> => {
      const [uplink, host] = this.#wayTo(target);
      if (!uplink.ping) throw new Refusal("forbidden", "this NIC's way out cannot carry a ping");
      await uplink.ping(host);
    };
    // A host that does not answer gets no error, as on a real network.
    ping().then(reply, (reason: Refusal) => reason.kind !== "unreachable" && this.#refuse(packet, reason));
  }

  #receiveTcp(packet: IpPacket, ends: Ends): void {
    const segment = readSegment(packet.payload);
    const dial = async (guest: Endpoint): Promise<Endpoint> => {
      if (this.#isNameServer(ends)) return this.names.serve(guest);
      const [uplink, host] = this.#wayTo(ends.address);
      return uplink.connect(host, ends.port, guest);
    };
    this.#tcp.receive(ends, segment, dial, (reason) => {
      if (reason.kind === "unreachable") return this.#refuse(packet, reason);
      this.#note(reason);
      this.#link.refuseSegment(ends, segment);
    });
  }

  #receiveUdp(packet: IpPacket, ends: Ends, data: Uint8Array): void {
    if (this.#isDhcp(packet)) return this.#receiveDhcp(data);
    if (this.#isNameServer(ends)) return void this.names.answer(data).then((answer) => answer && this.#link.sendUdp(ends, answer));
    if (this.#isOwn(ends.address) && this.#udp.reply(ends.port, data)) return;
    const send = async (): Promise<void> => {
      const [uplink, host] = this.#wayTo(ends.address);
      if (!uplink.openUdp) throw new Refusal("forbidden", "this NIC's way out cannot carry UDP");
      await this.#udp.sendOut(ends, host, data, (onDatagram) => uplink.openUdp!(onDatagram));
    };
    send().catch((reason: Refusal) => this.#refuse(packet, reason));
  }

  #receiveDhcp(data: Uint8Array): void {
    const [request, subnet] = [readDhcp(data), this.#parts.subnet()!];
    const others = this.#otherClients;
    const isOther = subnet.hasRouter && request.client !== this.#parts.nic.mac;
    if (isOther && !others.includes(request.client) && others.length < MAX_DHCP_CLIENTS) others.push(request.client);
    if (isOther && !others.includes(request.client)) return;
    const guest = subnet.guest + (isOther ? 1 + others.indexOf(request.client) : 0);
    const answer = answerDhcp(request, { ...subnet, guest });
    if (!answer) return;
    this.hasOffered = true;
    this.#link.learn(guest, request.client);
    this.#link.sendUdp({ address: subnet.host, port: Port.DHCP_SERVER, guest: answer.target, guestPort: Port.DHCP_CLIENT }, answer.data);
    if (answer.isGranted) this.#noteAddress({ leased: isOther ? (this.whereabouts.leased ?? guest) : guest });
  }

  #isNameServer({ address, port }: Ends): boolean {
    const subnet = this.#parts.subnet();
    return port === Port.DNS && subnet !== undefined && address === nameServerOf(subnet);
  }

  get #router(): number {
    return this.#parts.subnet()?.host ?? this.#borrowed ?? 0;
  }

  /** The uplink, and the host that it must reach for this address. Throws a `Refusal` if there is no such way. */
  #wayTo(address: number): [Uplink, string] {
    const [{ uplink }, subnet] = [this.#parts, this.#parts.subnet()];
    if (uplink && address === subnet?.host) return [uplink, LOOPBACK];
    if (this.#isOwn(address)) throw new Refusal("closed", "nothing listens there");
    if (!uplink || !subnet || isWithin(address, rangeOf(subnet.guest, subnet.prefix)) || isWithin(address, LOOPBACK_RANGE)) {
      throw new Refusal("unreachable", `there is no way to ${formatIp(address)}`);
    }
    return [uplink, (uplink.resolve ? undefined : this.names.nameAt(address)) ?? formatIp(address)];
  }

  #note(reason: Refusal): void {
    this.#counts.refused++;
    if (reason.kind === "forbidden") this.#parts.onForbidden(errorMessage(reason));
    else log.debug(errorMessage(reason));
  }

  #refuse(packet: IpPacket, reason: Refusal): void {
    this.#note(reason);
    const error = { type: IcmpType.UNREACHABLE, code: UNREACHABLE_CODES[reason.kind] ?? UNREACHABLE_CODES.unreachable };
    this.#link.sendError(reason.kind === "closed" ? packet.target : this.#router, error, packet);
  }
}
