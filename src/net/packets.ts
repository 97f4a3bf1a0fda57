// The headers of Ethernet, ARP, IPv4, ICMP, UDP and TCP, and their checksums.

import { GuestError } from "../base/errors.ts";
import { struct, u8, u16, u32, type ValueOf } from "../base/wire.ts";
import { mac } from "./addresses.ts";

export const EtherType = { IPV4: 0x0800, ARP: 0x0806, VLAN: 0x8100, IPV6: 0x86dd } as const;
export const Protocol = { ICMP: 1, TCP: 6, UDP: 17, ICMPV6: 58 } as const;
export const TcpFlag = { FIN: 1, SYN: 2, RST: 4, PSH: 8, ACK: 16, URG: 32, ECE: 64, CWR: 128 } as const;
export const IcmpType = { ECHO_REPLY: 0, UNREACHABLE: 3, ECHO: 8, TIME_EXCEEDED: 11 } as const;
export const Port = { DNS: 53, DHCP_SERVER: 67, DHCP_CLIENT: 68 } as const;
export const ArpOperation = { REQUEST: 1, REPLY: 2 } as const;

export const VLAN_TAG_SIZE = 4;
export const IPV6_HEADER_SIZE = 40;
export const MAX_IP_SIZE = 65_535;
export const MORE_FRAGMENTS = 0x2000;
/** The offset counts units of eight bytes. */
export const FRAGMENT_OFFSET = 0x1fff;

export const Ethernet = struct("Ethernet header", { target: mac, source: mac, type: u16 }, "big");

export const Arp = struct(
  "ARP packet",
  { hardware: u16, protocol: u16, sizes: u16, operation: u16, sourceMac: mac, source: u32, targetMac: mac, target: u32 },
  "big",
);

export const Ipv4 = struct(
  "IPv4 header",
  { versionAndSize: u8, service: u8, length: u16, id: u16, fragment: u16, hops: u8, protocol: u8, checksum: u16, source: u32, target: u32 },
  "big",
);

export const Icmp = struct("ICMP header", { type: u8, code: u8, checksum: u16, id: u16, sequence: u16 }, "big");
export const Udp = struct("UDP header", { sourcePort: u16, targetPort: u16, length: u16, checksum: u16 }, "big");

export const Tcp = struct(
  "TCP header",
  { sourcePort: u16, targetPort: u16, sequence: u32, acknowledged: u32, size: u8, flags: u8, window: u16, checksum: u16, urgent: u16 },
  "big",
);

export interface IpPacket extends ValueOf<typeof Ipv4> {
  readonly header: Uint8Array;
  readonly payload: Uint8Array;
}

/** Parses the packet at the start of `bytes`, which may be padded. */
export function readIp(bytes: Uint8Array): IpPacket {
  const fields = Ipv4.read(bytes);
  const size = (fields.versionAndSize & 15) * 4;
  if (fields.versionAndSize >> 4 !== 4 || size < Ipv4.size || fields.length < size || fields.length > bytes.length) {
    throw new GuestError("an IPv4 header has a wrong version or length");
  }
  return Object.assign(fields, { header: bytes.subarray(0, size), payload: bytes.subarray(size, fields.length) });
}

/** The size of the TCP header at `at`, with its options. */
export function tcpHeaderSize(bytes: Uint8Array, at = 0): number {
  const size = ((bytes[at + Tcp.offsets.size] ?? 0) >> 4) * 4;
  if (size < Tcp.size || at + size > bytes.length) throw new GuestError("a TCP header has a wrong length");
  return size;
}

/** Adds bytes up for a checksum. Only the remainder by 0xffff counts, so it does not matter that the words have 32 bits. */
export function sumOf(bytes: Uint8Array): number {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  let [sum, at] = [0, 0];
  for (const end = bytes.length - 15; at < end; at += 16) {
    sum += view.getUint32(at) + view.getUint32(at + 4) + (view.getUint32(at + 8) + view.getUint32(at + 12));
  }
  for (; at < bytes.length; at++) sum += at % 2 === 0 ? bytes[at]! * 256 : bytes[at]!;
  return sum;
}

/** The sum of the header that TCP and UDP pretend to have before their own. */
export function pseudoSum(source: number, target: number, protocol: number, length: number): number {
  return (source + target + protocol + length) % 0xffff;
}

export function hasGoodChecksum(bytes: Uint8Array, seed = 0): boolean {
  return (sumOf(bytes) + seed) % 0xffff === 0;
}

/** Stores the checksum of `bytes` in the field at `at`, whose present value is part of the sum. In UDP, zero would mean "none". */
export function fillChecksum(bytes: Uint8Array, at: number, isUdp = false): void {
  const sum = sumOf(bytes);
  const rest = sum % 0xffff;
  u16.set(bytes, at, rest === 0 && sum > 0 && !isUdp ? 0 : 0xffff - rest, false);
}

/** Computes the checksum of the IPv4 header at `at` anew. */
export function sealIp(frame: Uint8Array, at: number): void {
  const header = frame.subarray(at, at + (frame[at]! & 15) * 4);
  u16.set(header, Ipv4.offsets.checksum, 0, false);
  fillChecksum(header, Ipv4.offsets.checksum);
}
