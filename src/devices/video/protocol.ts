// The messages of Hyper-V's synthetic video.

import { array, bytes, concatBytes, type Field, struct, u8, u16, u32, u64, u64Number } from "../../base/wire.ts";
import type { ScreenSize } from "../../firmware/framebuffer.ts";

export const VIDEO_CLASS = "da0a7802-e377-4aac-8e77-0558eb1073f8";
/** 3.2 and 3.5. The minor number is in the upper half. */
export const VERSIONS = [0x2_0003, 0x5_0003];

export const MessageType = {
  VERSION_REQUEST: 1,
  VERSION_RESPONSE: 2,
  MEMORY_LOCATION: 3,
  MEMORY_LOCATION_ACK: 4,
  MODE: 5,
  POINTER_POSITION: 7,
  POINTER_SHAPE: 8,
  FEATURES: 9,
  DAMAGE: 10,
  SIZES_REQUEST: 13,
  SIZES_RESPONSE: 14,
} as const;

const i32: Field<number> = { ...u32, get: (source, at, littleEndian) => u32.get(source, at, littleEndian) | 0 };

/** A pipe's header, and then the message's own. Both sizes count from `type` on. */
export const Header = struct("video header", { pipeType: u32, pipeSize: u32, type: u32, size: u32 });
const PIPE_DATA = 1;

export const VersionRequest = struct("video version", { version: u32 });
export const VersionResponse = struct("video version response", { version: u32, accepted: u8, outputs: u8 });
export const MemoryLocation = struct("video memory location", { context: u64, isGiven: u8, address: u64Number });
export const MemoryLocationAck = struct("video memory acknowledgement", { context: u64 });
export const ModeUpdate = struct("video mode", {
  context: u64,
  outputs: u8,
  active: u8,
  offset: u32,
  depth: u8,
  width: u32,
  height: u32,
  pitch: u32,
});
export const PointerPosition = struct("pointer position", { visible: u8, output: u8, x: i32, y: i32 });
/** Pixels follow. A large shape comes in numbered parts, of which the last has `LAST_PART`. */
export const PointerShape = struct("pointer shape", { part: u8, hasAlpha: u8, width: u32, height: u32, hotX: u32, hotY: u32 });
export const LAST_PART = 0xff;
export const Features = struct("video features", { damage: u8, pointerPosition: u8, pointerShape: u8, mode: u8 });
/** Rectangles follow. */
export const Damage = struct("video damage", { output: u8, count: u8 });
export const Rectangle = struct("damaged rectangle", { left: i32, top: i32, right: i32, bottom: i32 });
export const SizesRequest = struct("request for screen sizes", { most: u8 });
const SizesResponse = struct("screen sizes", {
  edid: bytes(128),
  count: u8,
  preferred: u8,
  isStandard: u8,
  sizes: array(struct("screen size", { width: u16, height: u16 }), 64),
});

export function message(type: number, body: Uint8Array): Uint8Array {
  const size = Header.size - Header.offsets.type + body.length;
  return concatBytes([Header.encode({ pipeType: PIPE_DATA, pipeSize: size, type, size }), body]);
}

/** The first size is the preferred one. */
export function sizesResponse(sizes: readonly ScreenSize[]): Uint8Array {
  return message(MessageType.SIZES_RESPONSE, SizesResponse.encode({ count: sizes.length, sizes }));
}

/** Where a message ends. Its packet may have padding after that. */
export function endOf(payload: Uint8Array): number {
  return Header.offsets.type + Header.read(payload).size;
}
