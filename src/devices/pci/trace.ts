import { hex } from "../../base/inspect.ts";
import { nameIn } from "../../base/trace.ts";
import type { PacketDecoder } from "../../vmbus/device.ts";
import { D0Entry, Header, MessageType, Reply, Status, VersionRequest } from "./protocol.ts";

function detailOf(type: number, payload: Uint8Array): string[] {
  if (type === MessageType.BUS_D0_ENTRY) return [`window at ${hex(D0Entry.read(payload).window)}`];
  if (type !== MessageType.QUERY_PROTOCOL_VERSION) return [];
  const { version } = VersionRequest.read(payload);
  return [`version ${version >>> 16}.${version & 0xffff}`];
}

/** Puts the messages of the bus of one device into words. */
export function pciDecoder(device: string): PacketDecoder {
  return {
    request(payload) {
      const { type } = Header.read(payload);
      const name = nameIn(MessageType, type)?.replaceAll("_", " ") ?? `message ${hex(type)}`;
      return { category: "pci", name, detail: [device, ...detailOf(type, payload)].join(", ") };
    },
    completion(payload) {
      const { status } = Reply.read(payload);
      return status === Status.SUCCESS ? "ok" : (nameIn(Status, status) ?? hex(status));
    },
  };
}
