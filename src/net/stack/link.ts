// The stack's side of the wire to its guest. It makes the frames.

import { concatBytes, u16 } from "../../base/wire.ts";
import { BROADCAST_IP, BROADCAST_MAC } from "../addresses.ts";
import type { Frame } from "../frame.ts";
import {
  Arp,
  ArpOperation,
  Ethernet,
  EtherType,
  fillChecksum,
  Icmp,
  type IpPacket,
  Ipv4,
  MAX_IP_SIZE,
  MORE_FRAGMENTS,
  Protocol,
  pseudoSum,
  sealIp,
  Tcp,
  TcpFlag,
  Udp,
} from "../packets.ts";
import type { Clock } from "./clock.ts";
import { encodeHeader, type OutgoingHeader, type Segment } from "./tcp-segment.ts";

/** The MAC address of every stack. No frame for it goes on to a switch. */
export const STACK_MAC = 0x0274_7600_0001;
const PAYLOAD_AT = Ethernet.size + Ipv4.size;
const HOPS = 64;
const ARP_ON_ETHERNET = { hardware: 1, protocol: EtherType.IPV4, sizes: 0x0604 };
const MAX_NEIGHBOURS = 256;
/** An ICMP error quotes the IP header and this much more of the packet. */
const QUOTED_BYTES = 8;

/** The guest's NIC, as the stack sees it. */
export interface GuestSide {
  readonly mac: number;
  /** The size of the largest IP packet. */
  readonly mtu: number;
  deliver(frame: Frame): void;
}

/** The addresses of a conversation. The stack stands in for `address`. */
export interface Ends {
  readonly guest: number;
  readonly guestPort: number;
  readonly address: number;
  readonly port: number;
}

interface TcpData {
  readonly length: number;
  readonly mss: number;
  fill(target: Uint8Array): void;
}

export class Link {
  readonly clock: Clock;
  readonly #nic: GuestSide;
  /** The MAC addresses of a guest that has more than its NIC's, as one with a bridge does. */
  readonly #neighbours = new Map<number, number>();
  #nextId = 0;

  constructor(nic: GuestSide, clock: Clock) {
    this.#nic = nic;
    this.clock = clock;
  }

  get mss(): number {
    return this.#nic.mtu - Ipv4.size - Tcp.size;
  }

  learn(address: number, mac: number): void {
    if (this.#neighbours.size >= MAX_NEIGHBOURS) this.forget();
    if (mac === this.#nic.mac) this.#neighbours.delete(address);
    else this.#neighbours.set(address, mac);
  }

  forget(): void {
    this.#neighbours.clear();
  }

  /** Without `targetMac`, it is a request. */
  sendArp(source: number, target: number, targetMac?: number): void {
    const operation = targetMac === undefined ? ArpOperation.REQUEST : ArpOperation.REPLY;
    const arp = Arp.encode({ ...ARP_ON_ETHERNET, operation, sourceMac: STACK_MAC, source, targetMac, target });
    this.#nic.deliver({
      bytes: concatBytes([Ethernet.encode({ target: targetMac ?? BROADCAST_MAC, source: STACK_MAC, type: EtherType.ARP }), arp]),
    });
  }

  tcpFrame({ address, guest }: Ends, header: OutgoingHeader, data?: TcpData): Frame {
    const encoded = encodeHeader(header);
    const size = encoded.length + (data?.length ?? 0);
    u16.set(encoded, Tcp.offsets.checksum, pseudoSum(address, guest, Protocol.TCP, size), false);
    const bytes = this.#frame(address, guest, Protocol.TCP, size, this.#nextId);
    this.#nextId += data ? Math.ceil(size / data.mss) : 1;
    bytes.set(encoded, PAYLOAD_AT);
    data?.fill(bytes.subarray(PAYLOAD_AT + encoded.length));
    return { bytes, offload: { transport: PAYLOAD_AT, mss: data?.mss } };
  }

  sendTcp(ends: Ends, header: OutgoingHeader, data?: TcpData): void {
    this.#nic.deliver(this.tcpFrame(ends, header, data));
  }

  /** Answers a segment that belongs to no connection. */
  refuseSegment(ends: Ends, { flags, sequence, acknowledged, data }: Segment): void {
    if (flags & TcpFlag.RST) return;
    const length = data.length + Number((flags & TcpFlag.SYN) !== 0) + Number((flags & TcpFlag.FIN) !== 0);
    const numbers =
      flags & TcpFlag.ACK
        ? { flags: TcpFlag.RST, sequence: acknowledged, acknowledged: 0 }
        : { flags: TcpFlag.RST | TcpFlag.ACK, sequence: 0, acknowledged: sequence + length };
    this.sendTcp(ends, { sourcePort: ends.port, targetPort: ends.guestPort, window: 0, ...numbers });
  }

  sendUdp({ address, port, guest, guestPort }: Ends, data: Uint8Array): void {
    const length = Udp.size + data.length;
    if (Ipv4.size + length > MAX_IP_SIZE) return;
    const checksum = pseudoSum(address, guest, Protocol.UDP, length);
    const datagram = concatBytes([Udp.encode({ sourcePort: port, targetPort: guestPort, length, checksum }), data]);
    fillChecksum(datagram, Udp.offsets.checksum, true);
    this.#sendIp(address, guest, Protocol.UDP, datagram);
  }

  sendIcmp(source: number, target: number, header: Parameters<typeof Icmp.encode>[0], data: Uint8Array): void {
    const message = concatBytes([Icmp.encode({ ...header, checksum: 0 }), data]);
    fillChecksum(message, Icmp.offsets.checksum);
    this.#sendIp(source, target, Protocol.ICMP, message);
  }

  /** Tells the guest that one of its packets has got no further than `source`. */
  sendError(source: number, { type, code }: { type: number; code: number }, { header, payload, source: guest }: IpPacket): void {
    this.sendIcmp(source, guest, { type, code }, concatBytes([header, payload.subarray(0, QUOTED_BYTES)]));
  }

  /** Cuts the packet into fragments if it is larger than the guest's MTU. */
  #sendIp(source: number, target: number, protocol: number, payload: Uint8Array): void {
    const [id, room] = [this.#nextId++, this.#nic.mtu - Ipv4.size];
    const step = payload.length <= room ? room : room & ~7;
    for (let at = 0; at < payload.length; at += step) {
      const part = payload.subarray(at, at + step);
      const bytes = this.#frame(source, target, protocol, part.length, id, at / 8 + (at + step < payload.length ? MORE_FRAGMENTS : 0));
      bytes.set(part, PAYLOAD_AT);
      this.#nic.deliver({ bytes });
    }
  }

  #frame(source: number, target: number, protocol: number, size: number, id: number, fragment = 0): Uint8Array {
    const bytes = new Uint8Array(PAYLOAD_AT + size);
    const mac = target === BROADCAST_IP ? BROADCAST_MAC : (this.#neighbours.get(target) ?? this.#nic.mac);
    Ethernet.write(bytes, { target: mac, source: STACK_MAC, type: EtherType.IPV4 });
    Ipv4.write(
      bytes,
      { versionAndSize: 0x45, length: Ipv4.size + size, id, fragment, hops: HOPS, protocol, source, target },
      Ethernet.size,
    );
    sealIp(bytes, Ethernet.size);
    return bytes;
  }
}
