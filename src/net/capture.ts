// Captures frames in the pcap format, which Wireshark and tcpdump read.

import { MiB } from "../base/size.ts";
import { traceClock } from "../base/trace.ts";
import { concatBytes, struct, u16, u32 } from "../base/wire.ts";
import { type Frame, wireFrames } from "./frame.ts";

/** A capture in memory keeps the latest frames, up to these limits. */
const MAX_KEPT_BYTES = 64 * MiB;
const MAX_KEPT_FRAMES = 100_000;

const FileHeader = struct("pcap header", { magic: u32, major: u16, minor: u16, zone: u32, accuracy: u32, maxSize: u32, linkType: u32 });
const RecordHeader = struct("pcap record", { seconds: u32, microseconds: u32, keptSize: u32, size: u32 });
const FILE_HEADER = FileHeader.encode({ magic: 0xa1b2_c3d4, major: 2, minor: 4, maxSize: 262_144, linkType: 1 });

export interface CapturedFrame {
  /** Frames are numbered from 1. */
  readonly number: number;
  /** Milliseconds since 1970. */
  readonly time: number;
  readonly nic: number;
  readonly isFromGuest: boolean;
  readonly bytes: Uint8Array;
}

function recordsOf(frames: readonly CapturedFrame[]): Uint8Array {
  return concatBytes(
    frames.flatMap(({ time, bytes }) => {
      const [seconds, microseconds] = [Math.floor(time / 1000), Math.floor((time % 1000) * 1000)];
      return [RecordHeader.encode({ seconds, microseconds, keptSize: bytes.length, size: bytes.length }), bytes];
    }),
  );
}

/** Sees the frames of all of a machine's NICs, and records them as a wire would carry them. */
export class Capture {
  #append: ((bytes: Uint8Array) => void) | undefined;
  /** Present while frames are kept in memory. */
  #kept: CapturedFrame[] | undefined;
  #keptBytes = 0;
  #count = 0;

  /** Hands all further frames to `append`, behind the file's header. */
  writeTo(append: (bytes: Uint8Array) => void): void {
    this.#append = append;
    append(FILE_HEADER);
  }

  /** Starts or stops keeping frames in memory. Either discards those that have been kept. */
  setKeeping(isKeeping: boolean): void {
    this.#kept = isKeeping ? [] : undefined;
    this.#keptBytes = this.#count = 0;
  }

  get kept(): readonly CapturedFrame[] | undefined {
    return this.#kept;
  }

  toBlob(): Blob {
    return new Blob([FILE_HEADER, recordsOf(this.#kept ?? [])] as Uint8Array<ArrayBuffer>[], { type: "application/vnd.tcpdump.pcap" });
  }

  add(frame: Frame, nic: number, isFromGuest: boolean): void {
    const kept = this.#kept;
    if (!kept && !this.#append) return;
    const time = traceClock();
    const frames = wireFrames(frame).map((bytes) => ({ number: ++this.#count, time, nic, isFromGuest, bytes }));
    this.#append?.(recordsOf(frames));
    if (!kept) return;
    for (const each of frames) {
      // A view could hold on to a much larger buffer.
      kept.push({ ...each, bytes: each.bytes.slice() });
      this.#keptBytes += each.bytes.length;
    }
    if (this.#keptBytes <= MAX_KEPT_BYTES && kept.length <= MAX_KEPT_FRAMES) return;
    // Dropping a batch keeps the cost of one frame constant.
    for (const { bytes } of kept.splice(0, Math.ceil(kept.length / 8))) this.#keptBytes -= bytes.length;
  }
}
