import { hex } from "../../base/inspect.ts";
import { formatSize, PAGE_SIZE } from "../../base/size.ts";
import { nameIn } from "../../base/trace.ts";
import type { PacketDecoder } from "../../vmbus/device.ts";
import * as wire from "./protocol.ts";
import { MessageType } from "./protocol.ts";

const sizeOf = (pages: number | bigint): string => formatSize(Number(pages) * PAGE_SIZE);
const describeRuns = (runs: readonly wire.PageRun[]): string =>
  `${sizeOf(wire.pagesIn(runs))} in ${runs.length} ${runs.length === 1 ? "run" : "runs"}`;

function describe(type: number, payload: Uint8Array): string {
  switch (type) {
    case MessageType.VERSION:
      return wire.spellVersion(wire.VersionRequest.read(payload).version);
    case MessageType.CAPABILITIES:
      return hex(wire.Capabilities.read(payload).capabilities);
    case MessageType.VERSION_RESPONSE:
    case MessageType.CAPABILITIES_RESPONSE:
      return wire.Verdict.read(payload).accepted ? "accepted" : "refused";
    case MessageType.STATUS: {
      const { available, committed } = wire.Status.read(payload);
      return `${sizeOf(available)} available, ${sizeOf(committed)} committed`;
    }
    case MessageType.INFLATE:
      return sizeOf(wire.Inflate.read(payload).pages);
    case MessageType.INFLATE_RESPONSE:
      return describeRuns(wire.inflatedRuns(payload)) + (wire.isLastInflation(payload) ? "" : ", and more follow");
    case MessageType.DEFLATE:
      return describeRuns(wire.deflatedRuns(payload));
    case MessageType.HOT_ADD: {
      const { first, count } = wire.HotAdd.read(payload).run;
      return `${sizeOf(count)} at ${hex(first * PAGE_SIZE)}`;
    }
    case MessageType.HOT_ADD_RESPONSE:
      return `${sizeOf(wire.HotAddResponse.read(payload).pages)} added`;
    default:
      return "";
  }
}

/** Each message is an event of its own, because none names the request that it answers. */
export const balloonDecoder: PacketDecoder = {
  request(payload) {
    const { type } = wire.Header.read(payload);
    return { category: "memory", name: `MEMORY ${nameIn(MessageType, type) ?? type}`, detail: describe(type, payload) };
  },
  completion: (payload) => `${payload.length} bytes`,
};
