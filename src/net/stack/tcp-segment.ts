// A TCP segment with its options.

import { concatBytes, u16, u32, type ValueOf } from "../../base/wire.ts";
import { Tcp, tcpHeaderSize } from "../packets.ts";

const Option = { END: 0, NOTHING: 1, MSS: 2, SCALE: 3, SACK_PERMITTED: 4, SACK: 5 } as const;
const MAX_SCALE = 14;
export const MAX_SACK_BLOCKS = 4;

/** From the first sequence number or offset, to the one behind the last. */
export type Span = [start: number, end: number];

export interface TcpOptions {
  mss?: number;
  scale?: number;
  permitsSack?: boolean;
  /** What has arrived beyond a gap. */
  sacks?: readonly Span[];
}

export interface Segment extends ValueOf<typeof Tcp>, TcpOptions {
  data: Uint8Array;
}

export type OutgoingHeader = Omit<Segment, "data" | "size" | "checksum" | "urgent">;

/** An option that is cut short ends the list. */
export function readSegment(bytes: Uint8Array): Segment {
  const size = tcpHeaderSize(bytes);
  const segment: Segment = Object.assign(Tcp.read(bytes), { data: bytes.subarray(size) });
  for (let at = Tcp.size; at < size && bytes[at] !== Option.END;) {
    const kind = bytes[at]!;
    const length = kind === Option.NOTHING ? 1 : (bytes[at + 1] ?? 0);
    if (length === 0 || at + length > size) break;
    if (kind === Option.MSS && length === 4) segment.mss = u16.get(bytes, at + 2, false);
    else if (kind === Option.SCALE && length === 3) segment.scale = Math.min(bytes[at + 2]!, MAX_SCALE);
    else if (kind === Option.SACK_PERMITTED) segment.permitsSack = true;
    else if (kind === Option.SACK) {
      const edge = (index: number): number => u32.get(bytes, at + 2 + 4 * index, false);
      segment.sacks = Array.from({ length: (length - 2) >> 3 }, (_, index) => [edge(2 * index), edge(2 * index + 1)]);
    }
    at += length;
  }
  return segment;
}

/** Each option is padded to a multiple of four bytes. The checksum is left at zero. */
export function encodeHeader(header: OutgoingHeader): Uint8Array {
  const { mss, scale, permitsSack, sacks = [] } = header;
  const options: number[] = [];
  if (mss !== undefined) options.push(Option.MSS, 4, mss >> 8, mss);
  if (scale !== undefined) options.push(Option.NOTHING, Option.SCALE, 3, scale);
  if (permitsSack) options.push(Option.NOTHING, Option.NOTHING, Option.SACK_PERMITTED, 2);
  if (sacks.length > 0) options.push(Option.NOTHING, Option.NOTHING, Option.SACK, 2 + 8 * sacks.length);
  for (const edge of sacks.flat()) options.push(edge >>> 24, edge >>> 16, edge >>> 8, edge);
  const bytes = options.length > 0 ? concatBytes([Tcp.encode(header), options]) : Tcp.encode(header);
  bytes[Tcp.offsets.size] = (bytes.length / 4) << 4;
  return bytes;
}
