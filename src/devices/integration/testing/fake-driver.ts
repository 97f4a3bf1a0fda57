import { concatBytes } from "../../../base/wire.ts";
import { GuestMemory } from "../../../memory/guest-memory.ts";
import { Channel } from "../../../vmbus/channel.ts";
import type { VmbusDevice } from "../../../vmbus/device.ts";
import { PacketType } from "../../../vmbus/protocol.ts";
import { Header, Negotiation, PipeHeader, Status, Version } from "../protocol.ts";

const BODY = PipeHeader.size + Header.size;

/** Opens a service's channel as a guest's driver does, and agrees on a version. With `saved`, the channel is that of a restored machine. */
export function connectDriver(device: VmbusDevice, [major, minor]: number[], saved?: Uint8Array) {
  const memory = GuestMemory.allocate(0x10000);
  const rings = [memory.lockPages([0, 1, 2, 3, 4]), memory.lockPages([5, 6, 7, 8, 9])];
  const guest = new Channel(rings[0], rings[1], () => {});
  const handler = device.open(new Channel(rings[1], rings[0], () => {}), saved, undefined!);
  const send = (payload: Uint8Array) => (guest.send({ type: PacketType.IN_BAND, payload }), handler.poll());
  /** Returns the waiting request's body, having answered with what `edit` made of it. */
  const answer = (edit: (body: Uint8Array) => unknown = () => {}, status: number = Status.OK) => {
    const payload = guest.receive()?.payload.slice();
    const body = payload?.slice(BODY);
    if (!payload) return undefined;
    edit(payload.subarray(BODY));
    Header.write(payload, { status }, PipeHeader.size);
    send(payload);
    return body;
  };
  handler.poll();
  const versions = [Version.encode({ major: 3, minor: 0 }), Version.encode({ major, minor })];
  if (!saved) answer((body) => body.set(concatBytes([Negotiation.encode({ frameworkCount: 1, versionCount: 1 }), ...versions])));
  return { answer, send, handler };
}
