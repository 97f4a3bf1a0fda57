// The two protocols of Hyper-V's NIC. NVSP sets up the channel and its buffers, and carries RNDIS, which has the frames and the settings.

import { GuestError } from "../../../base/errors.ts";
import { array, reserved, struct, u8, u16, u32 } from "../../../base/wire.ts";

export const CLASS_ID = "f8615163-df3e-46c5-913f-f2d2f965ed0e";

export const Version = { V1: 2, V2: 0x3_0002, V4: 0x4_0000, V5: 0x5_0000, V6: 0x6_0000, V6_1: 0x6_0001 } as const;

export const Nvsp = {
  INIT: 1,
  INIT_COMPLETE: 2,
  NDIS_VERSION: 100,
  RECEIVE_BUFFER: 101,
  RECEIVE_BUFFER_COMPLETE: 102,
  REVOKE_RECEIVE_BUFFER: 103,
  SEND_BUFFER: 104,
  SEND_BUFFER_COMPLETE: 105,
  REVOKE_SEND_BUFFER: 106,
  RNDIS_PACKET: 107,
  RNDIS_PACKET_COMPLETE: 108,
  NDIS_CONFIG: 125,
  SUBCHANNELS: 133,
  SEND_TABLE: 134,
} as const;

export const NvspStatus = { SUCCESS: 1, FAILURE: 2, INVALID_RNDIS_PACKET: 5, PROTOCOL_UNSUPPORTED: 7 } as const;
export const Capability = { VLAN: 1 << 3, COALESCING: 1 << 7 } as const;
export const RndisChannel = { DATA: 0, CONTROL: 1 } as const;
export const NO_SECTION = 0xffff_ffff;
export const ALLOCATE_SUBCHANNELS = 1;
export const SEND_TABLE_ENTRIES = 16;
/** Linux copies this many bytes of every reply. */
export const NVSP_MESSAGE_SIZE = 40;

export const NvspHeader = struct("NVSP message", { type: u32 });
export const Init = struct("NVSP init", { type: u32, lowest: u32, highest: u32 });
export const NdisConfig = struct("NDIS configuration", { type: u32, frameSize: u32, reserved: reserved(4), capabilities: u32 });
export const BufferMessage = struct("NVSP buffer", { type: u32, gpadl: u32, id: u16 });
export const RndisCarrier = struct("NVSP packet", { type: u32, channel: u32, section: u32, size: u32 });
export const SubchannelRequest = struct("sub-channel request", { type: u32, operation: u32, count: u32 });

export const Rndis = { PACKET: 1, INITIALIZE: 2, HALT: 3, QUERY: 4, SET: 5, RESET: 6, INDICATE_STATUS: 7, KEEP_ALIVE: 8 } as const;
/** A reply has the type of its request, with this added. */
export const RNDIS_COMPLETE = 0x8000_0000;

export const RndisStatus = {
  SUCCESS: 0,
  MEDIA_CONNECT: 0x4001_000b,
  MEDIA_DISCONNECT: 0x4001_000c,
  NOT_SUPPORTED: 0xc000_00bb,
  INVALID_DATA: 0xc001_0015,
} as const;

export const Oid = {
  SUPPORTED_LIST: 0x1_0101,
  HARDWARE_STATUS: 0x1_0102,
  MEDIA_SUPPORTED: 0x1_0103,
  MEDIA_IN_USE: 0x1_0104,
  MAXIMUM_FRAME_SIZE: 0x1_0106,
  LINK_SPEED: 0x1_0107,
  PACKET_FILTER: 0x1_010e,
  MAXIMUM_TOTAL_SIZE: 0x1_0111,
  MEDIA_CONNECT_STATUS: 0x1_0114,
  RSS_CAPABILITIES: 0x1_0203,
  RSS_PARAMETERS: 0x1_0204,
  CONFIG_PARAMETER: 0x1_021b,
  FRIENDLY_NAME: 0x2_0216,
  PERMANENT_ADDRESS: 0x101_0101,
  CURRENT_ADDRESS: 0x101_0102,
  MULTICAST_LIST: 0x101_0103,
  OFFLOAD_ENCAPSULATION: 0x101_010a,
  OFFLOAD_PARAMETERS: 0xfc01_020c,
  OFFLOAD_CAPABILITIES: 0xfc01_020d,
} as const;

export const Filter = { DIRECTED: 1, MULTICAST: 2, ALL_MULTICAST: 4, BROADCAST: 8, PROMISCUOUS: 0x20 } as const;

/** The offsets in an RNDIS message count from the end of this header. */
export const RndisHeader = struct("RNDIS message", { type: u32, length: u32 });
export const RndisRequest = struct("RNDIS request", { header: RndisHeader, id: u32 });
export const OidRequest = struct("RNDIS query or set", { header: RndisHeader, id: u32, oid: u32, length: u32, offset: u32 });

export const RndisPacket = struct("RNDIS packet", {
  header: RndisHeader,
  dataOffset: u32,
  dataLength: u32,
  outOfBand: reserved(12),
  infoOffset: u32,
  infoLength: u32,
  reserved: reserved(8),
});

/** A record of information about one packet. Its value is at `offset`, counted from the record's start. */
export const Info = struct("per-packet information", { size: u32, type: u32, offset: u32 });
export const InfoType = { CHECKSUM: 0, SEGMENTATION: 2, VLAN: 6, HASH: 8, FRAGMENT: 0x8000_0001 } as const;
export const SendChecksum = { IPV4: 1, TCP: 4, UDP: 8, IP_HEADER: 16 } as const;
export const ReceiveChecksum = { TCP_GOOD: 8, UDP_GOOD: 16 } as const;
/** The value of a fragment's record has a version in its first byte, and flags in its second. */
export const Fragment = { OF_MANY: 0x101, FIRST: 0x200, LAST: 0x400 } as const;

const ObjectHeader = struct("NDIS object", { type: u8, revision: u8, size: u16 });
export const ObjectType = { RSS_CAPABILITIES: 0x88, OFFLOAD: 0xa7 } as const;

export const OffloadCapabilities = struct("offload capabilities", {
  header: ObjectHeader,
  /** For IPv4 and then IPv6, and in each for sending and then receiving: an encapsulation, and what can be summed. */
  checksums: array(u32, 8),
  firstSegmentation: reserved(44),
  /** An encapsulation, the largest frame and the fewest segments, for IPv4 and then IPv6, and then IPv6's options. */
  segmentation: array(u32, 7),
  unused: reserved(36),
  coalescing: array(u8, 2),
  encapsulated: reserved(10),
});

export const OffloadParameters = struct("offload parameters", { header: ObjectHeader, others: reserved(18), coalescing: array(u8, 2) });
export const CoalescingSetting = { UNCHANGED: 0, OFF: 1, ON: 2 } as const;

export const RssCapabilities = struct("RSS capabilities", { header: ObjectHeader, flags: u32, interrupts: u32, queues: u32, entries: u16 });

export const RssParameters = struct("RSS parameters", {
  header: ObjectHeader,
  flags: u16,
  firstProcessor: u16,
  hashTypes: u32,
  tableSize: u16,
  padding: reserved(2),
  tableOffset: u32,
  keySize: u16,
  morePadding: reserved(2),
  keyOffset: u32,
});
export const RssFlag = { KEEP_HASH_TYPES: 2, KEEP_TABLE: 4, KEEP_KEY: 8, DISABLE: 16 } as const;
export const HashType = { IPV4: 0x100, TCP_IPV4: 0x200, IPV6: 0x400, TCP_IPV6: 0x1000 } as const;

export const ConfigParameter = struct("configuration parameter", {
  nameOffset: u32,
  nameLength: u32,
  type: u32,
  valueOffset: u32,
  valueLength: u32,
});

/** Little-endian words, padded with zeros to `size` bytes. */
export function wordsOf(values: readonly number[], size = 0): Uint8Array {
  const bytes = new Uint8Array(Math.max(size, 4 * values.length));
  values.forEach((value, index) => u32.set(bytes, 4 * index, value, true));
  return bytes;
}

/** The part of a message that an offset and a length of the guest's name. */
export function partOf(bytes: Uint8Array, offset: number, length: number, what: string): Uint8Array {
  if (offset + length > bytes.length) throw new GuestError(`${what} lies outside of its RNDIS message`);
  return bytes.subarray(offset, offset + length);
}
