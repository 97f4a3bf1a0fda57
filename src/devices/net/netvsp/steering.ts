// Receive-side scaling: a hash of a packet's addresses chooses its queue, so that one connection stays on one processor.

import { GuestError } from "../../../base/errors.ts";
import { concatBytes, u16, u32 } from "../../../base/wire.ts";
import { contentOf } from "../../../net/frame.ts";
import { EtherType, FRAGMENT_OFFSET, IPV6_HEADER_SIZE, Ipv4, MORE_FRAGMENTS, Protocol } from "../../../net/packets.ts";
import { HashType, partOf, RssFlag, RssParameters } from "./protocol.ts";

export const TABLE_ENTRIES = 128;
const KEY_SIZE = 40;
const PORTS_SIZE = 4;
const IPV6 = { nextHeaderAt: 6, addressesAt: 8 };

export interface Steering {
  readonly hashTypes: number;
  readonly key: Uint8Array;
  /** The queue for each value of the hash's low bits. */
  readonly table: number[];
}

export function isSoundSteering({ key, table: { length } }: Steering): boolean {
  return key.length === KEY_SIZE && length > 0 && length <= TABLE_ENTRIES && (length & (length - 1)) === 0;
}

/** Applies the guest's parameters. The result is undefined if they switch the steering off. */
export function changeSteering(before: Steering | undefined, bytes: Uint8Array): Steering | undefined {
  const { flags, hashTypes, tableSize, tableOffset, keySize, keyOffset } = RssParameters.read(bytes);
  if (flags & RssFlag.DISABLE) return undefined;
  const readTable = (): number[] => {
    const entries = partOf(bytes, tableOffset, tableSize, "the RSS table");
    return Array.from({ length: tableSize >> 2 }, (_, index) => u32.get(entries, 4 * index, true));
  };
  const steering = {
    hashTypes: before && flags & RssFlag.KEEP_HASH_TYPES ? before.hashTypes : hashTypes,
    key: before && flags & RssFlag.KEEP_KEY ? before.key : partOf(bytes, keyOffset, keySize, "the RSS key").slice(),
    table: before && flags & RssFlag.KEEP_TABLE ? before.table : readTable(),
  };
  if (!isSoundSteering(steering)) throw new GuestError("the RSS key or table has a wrong size");
  return steering;
}

/** The Toeplitz hash: for each set bit of the input, the 32 bits of the key that start there. */
export function toeplitz(key: Uint8Array, input: Uint8Array): number {
  let [hash, window] = [0, u32.get(key, 0, false)];
  input.forEach((byte, index) => {
    for (let bit = 7; bit >= 0; bit--) {
      if ((byte >> bit) & 1) hash ^= window;
      window = (window << 1) | ((key[index + 4]! >> bit) & 1);
    }
  });
  return hash >>> 0;
}

/** Undefined for a frame of a kind that the guest wants no hash of. */
export function hashOf({ hashTypes, key }: Steering, frame: Uint8Array): number | undefined {
  const { type, at } = contentOf(frame);
  const [packet, isV4] = [frame.subarray(at), type === EtherType.IPV4];
  if (!(isV4 || type === EtherType.IPV6) || packet.length < (isV4 ? Ipv4.size : IPV6_HEADER_SIZE)) return undefined;
  const addresses = isV4 ? packet.subarray(Ipv4.offsets.source, Ipv4.size) : packet.subarray(IPV6.addressesAt, IPV6_HEADER_SIZE);
  const isFragment = isV4 && (u16.get(packet, Ipv4.offsets.fragment, false) & (MORE_FRAGMENTS | FRAGMENT_OFFSET)) !== 0;
  const isTcp = packet[isV4 ? Ipv4.offsets.protocol : IPV6.nextHeaderAt] === Protocol.TCP && !isFragment;
  const transport = isV4 ? (packet[0]! & 15) * 4 : IPV6_HEADER_SIZE;
  if (isTcp && hashTypes & (isV4 ? HashType.TCP_IPV4 : HashType.TCP_IPV6)) {
    return toeplitz(key, concatBytes([addresses, packet.subarray(transport, transport + PORTS_SIZE)]));
  }
  return hashTypes & (isV4 ? HashType.IPV4 : HashType.IPV6) ? toeplitz(key, addresses) : undefined;
}
