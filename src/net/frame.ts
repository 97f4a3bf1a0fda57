// Ethernet frames, with the work that a NIC does for its guest left undone for as long as possible. A large TCP frame from a guest to the
// stack is never cut up or summed at all.

import { GuestError } from "../base/errors.ts";
import { u16, u32 } from "../base/wire.ts";
import {
  Ethernet,
  EtherType,
  fillChecksum,
  IPV6_HEADER_SIZE,
  Ipv4,
  MAX_IP_SIZE,
  sealIp,
  Tcp,
  TcpFlag,
  tcpHeaderSize,
  Udp,
  VLAN_TAG_SIZE,
} from "./packets.ts";

/** The frame's IP header is complete, but its TCP or UDP checksum has only the sum of the pseudo-header. */
export interface Offload {
  /** Where the TCP or UDP header starts. */
  readonly transport: number;
  readonly isUdp?: boolean;
  /** If present, the frame stands for TCP segments of this many bytes each. */
  readonly mss?: number;
}

/** Whoever is given a frame may keep its bytes, because nobody uses them again. */
export interface Frame {
  readonly bytes: Uint8Array;
  readonly offload?: Offload;
}

/** A smaller segment would let one frame become thousands. Linux goes no lower. */
export const MIN_MSS = 36;
const TYPE_AT = Ethernet.offsets.type;
const IPV6_LENGTH_AT = 4;

/** The frame's type and where its packet starts, behind any VLAN tags. */
export function contentOf(bytes: Uint8Array): { type: number; at: number } {
  let at = TYPE_AT;
  while (at + VLAN_TAG_SIZE + 2 <= bytes.length && u16.get(bytes, at, false) === EtherType.VLAN) at += VLAN_TAG_SIZE;
  return { type: u16.get(bytes, at, false), at: at + 2 };
}

/** The frame's outer VLAN tag, with its priority. */
export function tagOf(bytes: Uint8Array): number | undefined {
  const isTagged = bytes.length >= Ethernet.size + VLAN_TAG_SIZE && u16.get(bytes, TYPE_AT, false) === EtherType.VLAN;
  return isTagged ? u16.get(bytes, Ethernet.size, false) : undefined;
}

function moved(offload: Offload | undefined, distance: number): Offload | undefined {
  return offload && { ...offload, transport: offload.transport + distance };
}

export function withTag({ bytes, offload }: Frame, tag: number): Frame {
  const tagged = new Uint8Array(bytes.length + VLAN_TAG_SIZE);
  tagged.set(bytes.subarray(0, TYPE_AT));
  u32.set(tagged, TYPE_AT, EtherType.VLAN * 0x1_0000 + tag, false);
  tagged.set(bytes.subarray(TYPE_AT), TYPE_AT + VLAN_TAG_SIZE);
  return { bytes: tagged, offload: moved(offload, VLAN_TAG_SIZE) };
}

export function withoutTag({ bytes, offload }: Frame): Frame {
  const plain = bytes.slice(VLAN_TAG_SIZE);
  plain.set(bytes.subarray(0, TYPE_AT));
  return { bytes: plain, offload: moved(offload, -VLAN_TAG_SIZE) };
}

function checksumAt({ isUdp }: Offload): number {
  return isUdp ? Udp.offsets.checksum : Tcp.offsets.checksum;
}

/** Makes the IP header, and the sum of the pseudo-header, fit a frame whose TCP part has grown by `growth` bytes. */
function fitLength(bytes: Uint8Array, transport: number, growth: number): void {
  const { type, at } = contentOf(bytes);
  if (type === EtherType.IPV4) {
    u16.set(bytes, at + Ipv4.offsets.length, bytes.length - at, false);
    sealIp(bytes, at);
  } else {
    u16.set(bytes, at + IPV6_LENGTH_AT, bytes.length - at - IPV6_HEADER_SIZE, false);
  }
  const field = transport + Tcp.offsets.checksum;
  u16.set(bytes, field, (u16.get(bytes, field, false) + growth + 0xffff) % 0xffff, false);
}

/** Checks a guest's request for an offload. In a request for segments, the guest has left the lengths out of the IP header and the sum. */
export function offloaded(bytes: Uint8Array, offload: Offload): Frame {
  const { transport, isUdp, mss } = offload;
  const { type, at } = contentOf(bytes);
  const ipSize = type === EtherType.IPV4 ? ((bytes[at] ?? 0) & 15) * 4 : type === EtherType.IPV6 ? IPV6_HEADER_SIZE : 0;
  if (ipSize < Ipv4.size || transport < at + ipSize || transport + (isUdp ? Udp.size : Tcp.size) > bytes.length) {
    throw new GuestError("a frame lacks the headers that its offload needs");
  }
  if (bytes.length - at > MAX_IP_SIZE) throw new GuestError(`a packet has more than ${MAX_IP_SIZE} bytes`);
  if (mss === undefined) return { bytes, offload };
  if (mss < MIN_MSS) throw new GuestError(`segments of ${mss} bytes are too small`);
  tcpHeaderSize(bytes, transport);
  fitLength(bytes, transport, bytes.length - transport);
  return { bytes, offload };
}

/** The size of the largest of the frames on a wire that this one stands for. */
export function wireSize({ bytes, offload }: Frame): number {
  if (offload?.mss === undefined) return bytes.length;
  return Math.min(bytes.length, offload.transport + tcpHeaderSize(bytes, offload.transport) + offload.mss);
}

/** Fills in the checksum, and leaves a large frame whole. This changes the bytes, so only the frame's last user may call it. */
export function finish({ bytes, offload }: Frame): Uint8Array {
  if (offload) fillChecksum(bytes.subarray(offload.transport), checksumAt(offload), offload.isUdp);
  return bytes;
}

/** The frames that a wire would carry. The given one stays as it is. */
export function wireFrames(frame: Frame): Uint8Array[] {
  const { bytes, offload } = frame;
  if (!offload) return [bytes];
  if (wireSize(frame) === bytes.length) return [finish({ bytes: bytes.slice(), offload })];
  const { transport, mss = 0 } = offload;
  const headers = bytes.subarray(0, transport + tcpHeaderSize(bytes, transport));
  const count = Math.ceil((bytes.length - headers.length) / mss);
  const all = new Uint8Array(bytes.length + (count - 1) * headers.length);
  const { type, at: ip } = contentOf(bytes);
  const [sequenceAt, flagsAt, idAt] = [transport + Tcp.offsets.sequence, transport + Tcp.offsets.flags, ip + Ipv4.offsets.id];
  return Array.from({ length: count }, (_, index) => {
    const data = bytes.subarray(headers.length + index * mss, headers.length + (index + 1) * mss);
    const start = index * (headers.length + mss);
    const segment = all.subarray(start, start + headers.length + data.length);
    segment.set(headers);
    segment.set(data, headers.length);
    u32.set(segment, sequenceAt, u32.get(bytes, sequenceAt, false) + index * mss, false);
    if (index > 0) segment[flagsAt]! &= ~TcpFlag.CWR;
    if (index < count - 1) segment[flagsAt]! &= ~(TcpFlag.FIN | TcpFlag.PSH);
    if (type === EtherType.IPV4) u16.set(segment, idAt, u16.get(bytes, idAt, false) + index, false);
    fitLength(segment, transport, segment.length - bytes.length);
    return finish({ bytes: segment, offload });
  });
}
