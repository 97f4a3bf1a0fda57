import { GuestError } from "../../base/errors.ts";
import { hex, type InspectNode } from "../../base/inspect.ts";
import { checkState, decodeState, encodeState } from "../../base/saved-state.ts";
import { MiB, PAGE_SIZE } from "../../base/size.ts";
import type { Framebuffer, ScreenSize } from "../../firmware/framebuffer.ts";
import type { FirmwareScreen } from "../../firmware/uefi/host.ts";
import type { GuestMemory } from "../../memory/guest-memory.ts";
import { type MemoryRange, rangeLength } from "../../memory/range.ts";
import type { Channel } from "../../vmbus/channel.ts";
import type { ChannelHandler, Offer, VmbusDevice } from "../../vmbus/device.ts";
import { Display, type DisplayHost } from "./display.ts";
import { isPossibleMode, isPossiblePointer, NO_POINTER, Picture, plainMode } from "./picture.ts";
import { VIDEO_CLASS } from "./protocol.ts";
import { type Adapter, VideoSession } from "./session.ts";
import { offeredSizes, spellScreenSize } from "./sizes.ts";
import { VideoStateSchema } from "./state_pb.ts";
import { VideoMemory } from "./video-memory.ts";

export interface AdapterHost extends DisplayHost {
  readonly memory: GuestMemory;
  readonly framebuffer: Framebuffer;
  /** The addresses that VMBus lets a guest hand out. */
  readonly windows: readonly MemoryRange[];
}

/** The video adapter as a guest sees it. Its mode and its memory outlast a driver, and are reset only by a new boot. */
export class VideoAdapter implements VmbusDevice, Adapter {
  readonly offer: Offer;
  readonly display: Display;
  readonly sizes: readonly ScreenSize[];
  readonly counts = { badRequests: 0, damageReports: 0 };
  readonly #host: AdapterHost;
  readonly #picture: Picture;
  #isUsed = false;

  constructor(host: AdapterHost) {
    const { memory, framebuffer } = host;
    const mmioMegabytes = rangeLength(framebuffer.memory) / MiB;
    this.offer = { name: "video", classId: VIDEO_CLASS, instanceId: "7ab7150e-71de-4c0d-8f52-6a1e90c4b7d3", mmioMegabytes };
    this.sizes = offeredSizes(framebuffer);
    this.#host = host;
    this.#picture = new Picture(new VideoMemory(memory, framebuffer.memory), framebuffer);
    this.display = new Display(this.#picture, host);
  }

  open(channel: Channel, saved: Uint8Array = new Uint8Array()): ChannelHandler {
    return new VideoSession(this, channel, saved);
  }

  forFirmware(): Omit<FirmwareScreen, "keyboard" | "mouse"> {
    const { display, sizes } = this;
    return {
      memory: this.#host.framebuffer.memory,
      sizes,
      setSize: (size) => display.setMode(plainMode(size)),
      expectChange: () => display.expectChange(),
    };
  }

  moveMemory(address: number): void {
    if (!this.#canBeAt(address)) throw new GuestError(`video memory cannot be at ${hex(address)}`);
    if (address === this.#picture.memory.address) return;
    this.#picture.memory.address = address;
    void this.#host.flushTlb();
  }

  beforeBoot(): void {
    const { memory } = this.#picture;
    if (this.#isUsed) memory.clear();
    this.#isUsed = true;
    memory.address = memory.home;
    this.display.setPointer(NO_POINTER);
    this.display.setMode(plainMode(this.#host.framebuffer));
  }

  setRunning(running: boolean): void {
    this.display.setRunning(running);
  }

  save(): Uint8Array {
    const { memory, mode, pointer } = this.#picture;
    return encodeState(VideoStateSchema, { address: BigInt(memory.address), mode: { ...mode }, pointer: { ...pointer } });
  }

  restore(state: Uint8Array): void {
    const { address, mode, pointer } = decodeState(VideoStateSchema, state);
    checkState(this.#canBeAt(Number(address)), "the address of video memory");
    checkState(mode && isPossibleMode(mode, this.#picture.memory.size), "the screen's mode");
    checkState(pointer && isPossiblePointer(pointer), "the pointer");
    this.#isUsed = true;
    this.#picture.memory.address = Number(address);
    this.display.setPointer(pointer);
    this.display.setMode(mode);
  }

  inspect() {
    const { memory, mode, pointer } = this.#picture;
    return {
      size: spellScreenSize(mode),
      pitch: mode.pitch,
      blank: mode.blank,
      address: hex(memory.address),
      changesFoundBy: this.display.isReported ? "driver" : "page marks",
      pointer: { visible: pointer.visible, x: pointer.x, y: pointer.y, size: spellScreenSize(pointer) },
      painted: { ...this.display.counts },
      ...this.counts,
    } satisfies InspectNode;
  }

  #canBeAt(address: number): boolean {
    const end = address + this.#picture.memory.size;
    return address % PAGE_SIZE === 0 && this.#host.windows.some((window) => address >= window.start && end <= window.end);
  }
}
