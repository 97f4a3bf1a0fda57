// Makes a frame of a guest's RNDIS packet.

import { GuestError } from "../../../base/errors.ts";
import { u32 } from "../../../base/wire.ts";
import { contentOf, type Frame, offloaded, withTag } from "../../../net/frame.ts";
import { Ethernet, EtherType, Ipv4, sealIp } from "../../../net/packets.ts";
import { Info, InfoType, partOf, RndisHeader, RndisPacket, SendChecksum } from "./protocol.ts";

/** The values of a packet's records, by their types. */
function readInfo(records: Uint8Array): Map<number, number> {
  const values = new Map<number, number>();
  for (let at = 0; at < records.length;) {
    const { size, type, offset } = Info.read(records, at);
    if (offset < Info.size || offset > size || at + size > records.length) throw new GuestError("a packet's record has a wrong size");
    if (size - offset >= u32.size) values.set(type, u32.get(records, at + offset, true));
    at += size;
  }
  return values;
}

function withOffloads(bytes: Uint8Array, info: Map<number, number>): Frame {
  const [segmentation, checksum = 0] = [info.get(InfoType.SEGMENTATION), info.get(InfoType.CHECKSUM)];
  if (segmentation) return offloaded(bytes, { transport: (segmentation >>> 20) & 0x3ff, mss: segmentation & 0xf_ffff });
  const { type, at } = contentOf(bytes);
  if (checksum & SendChecksum.IP_HEADER && type === EtherType.IPV4 && bytes.length >= at + Ipv4.size) sealIp(bytes, at);
  if (!(checksum & (SendChecksum.TCP | SendChecksum.UDP))) return { bytes };
  return offloaded(bytes, { transport: (checksum >>> 16) & 0x3ff, isUdp: (checksum & SendChecksum.UDP) !== 0 });
}

/** The frame is a part of `message`, which must be a private copy. */
export function sentFrame(message: Uint8Array): Frame {
  const { dataOffset, dataLength, infoOffset, infoLength } = RndisPacket.read(message);
  if (dataLength < Ethernet.size) throw new GuestError(`a frame of ${dataLength} bytes is too short`);
  const info = readInfo(partOf(message, RndisHeader.size + infoOffset, infoLength, "a packet's information"));
  const frame = withOffloads(partOf(message, RndisHeader.size + dataOffset, dataLength, "a frame"), info);
  const vlan = info.get(InfoType.VLAN);
  // RNDIS has the priority in the lowest bits, where a tag has it in the highest.
  return vlan ? withTag(frame, ((vlan & 7) << 13) | ((vlan & 8) << 9) | ((vlan >>> 4) & 0xfff)) : frame;
}
