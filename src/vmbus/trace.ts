// Puts control messages and ring packets into the trace, each request paired with its answer.
import { GuestError } from "../base/errors.ts";
import { hex } from "../base/inspect.ts";
import { PAGE_SIZE } from "../base/size.ts";
import { nameIn, threadTrace, type TraceLabel } from "../base/trace.ts";
import type { Channel } from "./channel.ts";
import type { VmbusDevice } from "./device.ts";
import { parseGpaDirect } from "./gpa-ranges.ts";
import * as wire from "./protocol.ts";
import { COMPLETION_REQUESTED, MessageType, PacketType, Status } from "./protocol.ts";

/** `asks` and `answers` are keys. A request is paired with the answer that has the same key. */
interface Decoded {
  detail?: string;
  asks?: string;
  answers?: string;
}

/** A malformed message is still traced. It is for its handler to refuse it. */
function orMalformed<T>(decode: () => T, fallback: (detail: string) => T): T {
  try {
    return decode();
  } catch (error) {
    if (!(error instanceof GuestError)) throw error;
    return fallback(`malformed: ${error.message}`);
  }
}

function outcome(status: number): string {
  return status === Status.SUCCESS ? "ok" : `failed with ${hex(status)}`;
}

function decodeMessage(type: number, message: Uint8Array): Decoded {
  switch (type) {
    case MessageType.INITIATE_CONTACT: {
      const { version } = wire.InitiateContact.read(message);
      return { detail: `version ${version >>> 16}.${version & 0xffff}`, asks: "contact" };
    }
    case MessageType.VERSION_RESPONSE:
      return { detail: wire.VersionResponse.read(message).supported ? "ok" : "not supported", answers: "contact" };
    case MessageType.REQUEST_OFFERS:
      return { asks: "offers" };
    case MessageType.ALL_OFFERS_DELIVERED:
      return { detail: "ok", answers: "offers" };
    case MessageType.OFFER_CHANNEL: {
      const { channelId, classId } = wire.OfferChannel.read(message);
      return { detail: `channel ${channelId}, class ${classId}` };
    }
    case MessageType.GPADL_HEADER: {
      const { channelId, gpadl } = wire.GpadlHeader.read(message);
      return { detail: `channel ${channelId}, GPADL ${hex(gpadl)}`, asks: `create ${gpadl}` };
    }
    case MessageType.GPADL_BODY:
      return { detail: `GPADL ${hex(wire.GpadlBody.read(message).gpadl)}` };
    case MessageType.GPADL_CREATED: {
      const { gpadl, status } = wire.GpadlCreated.read(message);
      return { detail: outcome(status), answers: `create ${gpadl}` };
    }
    case MessageType.GPADL_TEARDOWN: {
      const { channelId, gpadl } = wire.GpadlTeardown.read(message);
      return { detail: `channel ${channelId}, GPADL ${hex(gpadl)}`, asks: `teardown ${gpadl}` };
    }
    case MessageType.GPADL_TORNDOWN:
      return { detail: "ok", answers: `teardown ${wire.GpadlTorndown.read(message).gpadl}` };
    case MessageType.OPEN_CHANNEL: {
      const { channelId, gpadl } = wire.OpenChannel.read(message);
      return { detail: `channel ${channelId}, rings in GPADL ${hex(gpadl)}`, asks: `open ${channelId}` };
    }
    case MessageType.OPEN_RESERVED_CHANNEL: {
      const { channelId, gpadl } = wire.OpenReservedChannel.read(message);
      return { detail: `channel ${channelId}, rings in GPADL ${hex(gpadl)}`, asks: `open ${channelId}` };
    }
    case MessageType.CLOSE_RESERVED_CHANNEL: {
      const { channelId } = wire.CloseReservedChannel.read(message);
      return { detail: `channel ${channelId}`, asks: `close ${channelId}` };
    }
    case MessageType.CLOSE_RESERVED_RESPONSE:
      return { detail: "ok", answers: `close ${wire.ChannelMessage.read(message).channelId}` };
    case MessageType.OPEN_RESULT: {
      const { channelId, status } = wire.OpenResult.read(message);
      return { detail: outcome(status), answers: `open ${channelId}` };
    }
    case MessageType.MODIFY_CHANNEL: {
      const { channelId, targetVp } = wire.ModifyChannel.read(message);
      return { detail: `channel ${channelId}, processor ${targetVp}`, asks: `modify ${channelId}` };
    }
    case MessageType.MODIFY_CHANNEL_RESPONSE: {
      const { channelId, status } = wire.ModifyChannelResponse.read(message);
      return { detail: outcome(status), answers: `modify ${channelId}` };
    }
    case MessageType.TL_CONNECT_REQUEST:
      return { detail: `service ${wire.TlConnectRequest.read(message).serviceId}` };
    case MessageType.TL_CONNECT_RESULT: {
      const { serviceId, status } = wire.TlConnectResult.read(message);
      return { detail: `service ${serviceId}, ${outcome(status)}` };
    }
    case MessageType.RESCIND_OFFER:
    case MessageType.CLOSE_CHANNEL:
    case MessageType.RELID_RELEASED:
      return { detail: `channel ${wire.ChannelMessage.read(message).channelId}` };
    case MessageType.UNLOAD:
      return { asks: "unload" };
    case MessageType.UNLOAD_RESPONSE:
      return { detail: "ok", answers: "unload" };
    default:
      return {};
  }
}

/** Traces a control message in either direction. The message's type shows which. */
export function traceMessage(message: Uint8Array): void {
  const type = orMalformed(
    () => wire.MessageHeader.read(message).type,
    () => 0,
  );
  const name = nameIn(MessageType, type) ?? `message ${type}`;
  const {
    detail = "",
    asks,
    answers,
  } = orMalformed<Decoded>(
    () => decodeMessage(type, message),
    (detail) => ({ detail }),
  );
  if (answers && threadTrace.end(answers, () => `${name}: ${detail}`)) return;
  const label = { category: "vmbus", name, detail };
  if (asks) threadTrace.begin(asks, label);
  else threadTrace.record(label);
}

function describePages(extension: Uint8Array): string {
  const ranges = parseGpaDirect(extension);
  const count = ranges.reduce((sum, { pages }) => sum + pages.length, 0);
  const start = hex((ranges[0]?.pages[0] ?? 0) * PAGE_SIZE);
  return count === 1 ? `guest page ${start}` : `${count} guest pages from ${start}`;
}

/** Returns a tracer for the host's end of a channel. */
export function packetTracer(channelId: number, connectionId: number, { offer, decoder }: VmbusDevice): Channel["tracer"] {
  threadTrace.connections.set(connectionId, offer.name);
  return ({ type, flags = 0, transactionId = 0n, extension, payload }, direction) => {
    const plain = (detail: string): TraceLabel => ({
      category: "vmbus",
      name: `${offer.name} packet`,
      detail: `channel ${channelId}, ${direction === "sent" ? "to" : "from"} the guest, ${detail}`,
    });
    const size = `${payload.length} bytes`;
    const isCompletion = decoder?.hostAsks ? direction === "received" : type === PacketType.COMPLETION;
    // Each side numbers its own requests.
    const key = `${channelId} ${(direction === "sent") === isCompletion ? "guest" : "host"} ${decoder?.hostAsks ? "" : transactionId}`;
    if (isCompletion) {
      const result = (request: TraceLabel): string => orMalformed(() => decoder?.completion(payload, request) ?? size, String);
      if (!threadTrace.end(key, result)) threadTrace.record(plain("completing an earlier request"));
      return;
    }
    const packet = (): string => {
      const pages = type === PacketType.GPA_DIRECT && extension ? `, ${describePages(extension)}` : "";
      return `${offer.name} channel ${channelId}, transaction ${hex(transactionId)}${pages}`;
    };
    const label = orMalformed(() => (decoder ? { ...decoder.request(payload, direction), packet: packet() } : plain(size)), plain);
    if (decoder?.hostAsks || flags & COMPLETION_REQUESTED) threadTrace.begin(key, label);
    else threadTrace.record(label);
  };
}
