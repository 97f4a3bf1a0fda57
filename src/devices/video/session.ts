import { GuestError } from "../../base/errors.ts";
import { logger } from "../../base/log.ts";
import { checkState, decodeState, encodeState } from "../../base/saved-state.ts";
import { concatBytes, type ValueOf } from "../../base/wire.ts";
import { PIXEL_SIZE, type ScreenSize } from "../../firmware/framebuffer.ts";
import type { Channel } from "../../vmbus/channel.ts";
import type { ChannelHandler } from "../../vmbus/device.ts";
import { Responder } from "../../vmbus/responder.ts";
import type { Display } from "./display.ts";
import { type Area, isPossibleMode, MAX_POINTER_SIDE, NO_POINTER } from "./picture.ts";
import * as wire from "./protocol.ts";
import { SessionStateSchema } from "./state_pb.ts";

const log = logger("video");
const { MessageType, message } = wire;
const MAX_SHAPE_SIZE = MAX_POINTER_SIDE ** 2 * PIXEL_SIZE;
/** The rectangles of a message that has more than this many are joined into one, which bounds the work that it makes. */
const MAX_RECTANGLES = 8;

export interface Adapter {
  readonly display: Display;
  readonly sizes: readonly ScreenSize[];
  readonly counts: { badRequests: number; damageReports: number };
  /** Throws `GuestError` if video memory cannot be there. */
  moveMemory(address: number): void;
}

function union(areas: readonly Area[]): Area {
  const edges = (edge: keyof Area): number[] => areas.map((area) => area[edge]);
  return {
    left: Math.min(...edges("left")),
    top: Math.min(...edges("top")),
    right: Math.max(...edges("right")),
    bottom: Math.max(...edges("bottom")),
  };
}

/** One driver's use of the video channel. */
export class VideoSession implements ChannelHandler {
  readonly #adapter: Adapter;
  readonly #display: Display;
  readonly #responder: Responder;
  #agreed: boolean;
  #partialShape: Uint8Array;

  constructor(adapter: Adapter, channel: Channel, saved: Uint8Array) {
    const { unsent, agreed, reportsDamage, partialShape } = decodeState(SessionStateSchema, saved);
    checkState(partialShape.length <= MAX_SHAPE_SIZE, "the pointer's shape");
    this.#adapter = adapter;
    this.#display = adapter.display;
    this.#responder = new Responder(channel, { answer: (payload) => this.#answer(payload), counts: adapter.counts, log }, unsent);
    this.#agreed = agreed;
    this.#partialShape = partialShape;
    this.#display.isReported = reportsDamage;
  }

  poll(): void {
    this.#responder.poll();
  }

  save(): Uint8Array {
    const { unsent } = this.#responder;
    return encodeState(SessionStateSchema, {
      unsent,
      agreed: this.#agreed,
      reportsDamage: this.#display.isReported,
      partialShape: this.#partialShape,
    });
  }

  /** The picture stays, for whatever draws next. */
  close(): void {
    this.#display.isReported = false;
    this.#display.setPointer(NO_POINTER);
  }

  #answer(payload: Uint8Array): Uint8Array[] {
    const { type } = wire.Header.read(payload);
    const body = payload.subarray(wire.Header.size);
    if (type === MessageType.VERSION_REQUEST) return [this.#agree(wire.VersionRequest.read(body).version)];
    if (!this.#agreed) throw new GuestError(`message ${type} has come before a version was agreed`);
    switch (type) {
      case MessageType.SIZES_REQUEST:
        return [wire.sizesResponse(this.#adapter.sizes.slice(0, wire.SizesRequest.read(body).most))];
      case MessageType.MEMORY_LOCATION:
        return this.#locate(wire.MemoryLocation.read(body));
      case MessageType.MODE:
        this.#setMode(wire.ModeUpdate.read(body));
        return [];
      case MessageType.POINTER_POSITION: {
        const { visible, x, y } = wire.PointerPosition.read(body);
        this.#display.setPointer({ ...this.#display.picture.pointer, visible: visible !== 0, x, y });
        return [];
      }
      case MessageType.POINTER_SHAPE:
        this.#setShape(wire.PointerShape.read(body), payload.subarray(wire.Header.size + wire.PointerShape.size, wire.endOf(payload)));
        return [];
      case MessageType.DAMAGE:
        this.#damage(body);
        return [];
      default:
        throw new GuestError(`there is no video message ${type}`);
    }
  }

  #agree(version: number): Uint8Array {
    this.#agreed = wire.VERSIONS.includes(version);
    return message(MessageType.VERSION_RESPONSE, wire.VersionResponse.encode({ version, accepted: Number(this.#agreed), outputs: 1 }));
  }

  /** A driver reports no damage until it is asked to. */
  #locate({ context, isGiven, address }: ValueOf<typeof wire.MemoryLocation>): Uint8Array[] {
    if (isGiven) this.#adapter.moveMemory(address);
    return [
      message(MessageType.MEMORY_LOCATION_ACK, wire.MemoryLocationAck.encode({ context })),
      message(MessageType.FEATURES, wire.Features.encode({ damage: 1, pointerPosition: 1, pointerShape: 1, mode: 1 })),
    ];
  }

  #setMode({ active, depth, width, height, pitch, offset }: ValueOf<typeof wire.ModeUpdate>): void {
    const { picture } = this.#display;
    if (!active) return this.#display.setMode({ ...picture.mode, blank: true });
    const mode = { width, height, pitch, offset, blank: false };
    if (depth !== PIXEL_SIZE * 8 || !isPossibleMode(mode, picture.memory.size)) {
      throw new GuestError(
        `the screen cannot show ${width}x${height} pixels of ${depth} bits, in rows of ${pitch} bytes from ${offset} on`,
      );
    }
    this.#display.setMode(mode);
  }

  #setShape({ part, hasAlpha, width, height }: ValueOf<typeof wire.PointerShape>, data: Uint8Array): void {
    const pixels = concatBytes([part === 0 ? [] : this.#partialShape, data]);
    const size = width * height * PIXEL_SIZE;
    this.#partialShape = new Uint8Array();
    if (!hasAlpha) throw new GuestError("a pointer's shape must have an alpha channel");
    if (Math.max(width, height) > MAX_POINTER_SIDE || (part === wire.LAST_PART ? pixels.length !== size : pixels.length > size)) {
      throw new GuestError(`a pointer cannot have ${width}x${height} pixels in ${pixels.length} bytes`);
    }
    if (part === wire.LAST_PART) this.#display.setPointer({ ...this.#display.picture.pointer, width, height, pixels });
    else this.#partialShape = pixels;
  }

  /** Only the first report shows that the driver has heard the request for reports. */
  #damage(body: Uint8Array): void {
    const { count } = wire.Damage.read(body);
    const areas = Array.from({ length: count }, (_, index) => wire.Rectangle.read(body, wire.Damage.size + index * wire.Rectangle.size));
    this.#adapter.counts.damageReports++;
    if (!this.#display.isReported) this.#display.isReported = true;
    for (const area of count > MAX_RECTANGLES ? [union(areas)] : areas) this.#display.damage(area);
  }
}
