// The wire format of hv_sock, which is Linux's name for Hyper-V sockets. Each connection is a VMBus channel whose class ID names the port
// that was called. Its packets are a pipe header and data, and a packet without data ends its direction.

import { GuestError } from "../../base/errors.ts";
import type { Guid } from "../../base/guid.ts";
import { concatBytes } from "../../base/wire.ts";
import type { Offer, PacketDecoder } from "../../vmbus/device.ts";
import { OFFER_FLAG_PIPE, PIPE_DATA, PipeHeader } from "../integration/protocol.ts";

/** The next number means "any port" to Linux. */
export const LAST_PORT = 0xffff_fffe;
/** Linux refuses a packet with more data. */
export const MAX_PACKET_DATA = 16 * 1024;

const OFFER_FLAG_SOCKET = 0x2000;
/** A port's GUID is its number as the first group, and then this. */
const PORT_SUFFIX = "-facb-11e6-bd58-64006a7986d3";

/** What identifies a connection on the bus. */
export interface Address {
  /** The GUID of the port that was called. */
  readonly classId: Guid;
  /** Its first group is the caller's port. */
  readonly instanceId: Guid;
  readonly fromHost: boolean;
}

export function portGuid(port: number): Guid {
  return port.toString(16).padStart(8, "0") + PORT_SUFFIX;
}

export function portOf(guid: Guid): number {
  return Number.parseInt(guid.slice(0, 8), 16);
}

export function portsOf({ classId, instanceId, fromHost }: Address): { guestPort: number; hostPort: number } {
  const [called, caller] = [portOf(classId), portOf(instanceId)];
  return fromHost ? { guestPort: called, hostPort: caller } : { guestPort: caller, hostPort: called };
}

export function offerOf({ classId, instanceId, fromHost }: Address): Offer {
  // The first word of the device's data is the pipe's mode, where 0 is a stream of bytes. The next byte says who has called.
  const userDefined = Uint8Array.of(0, 0, 0, 0, Number(fromHost));
  return { name: "vsock", classId, instanceId, flags: OFFER_FLAG_PIPE | OFFER_FLAG_SOCKET, userDefined };
}

export function encodeData(data: Uint8Array): Uint8Array {
  return concatBytes([PipeHeader.encode({ type: PIPE_DATA, size: data.length }), data]);
}

/** Gives a view of a packet's data, or throws `GuestError`. */
export function decodeData(payload: Uint8Array): Uint8Array {
  const { type, size } = PipeHeader.read(payload);
  if (type !== PIPE_DATA) throw new GuestError(`a socket's packet has the unknown type ${type}`);
  const data = payload.subarray(PipeHeader.size, PipeHeader.size + size);
  if (data.length < size || size > MAX_PACKET_DATA) throw new GuestError(`a socket's packet claims ${size} bytes`);
  return data;
}

/** The trace shows how much data a packet has, and never the data. */
export function packetDecoder(address: Address): PacketDecoder {
  const { guestPort, hostPort } = portsOf(address);
  const ports = { received: `guest port ${guestPort} to host port ${hostPort}`, sent: `host port ${hostPort} to guest port ${guestPort}` };
  return {
    request(payload, direction) {
      const { length } = decodeData(payload);
      return length > 0
        ? { category: "vsock", name: "DATA", detail: `${ports[direction]}, ${length} bytes` }
        : { category: "vsock", name: "SHUTDOWN", detail: ports[direction] };
    },
    completion: () => "",
  };
}

export interface Ports {
  readonly guestPort: number;
  readonly hostPort: number;
}
