// The screen, the keyboard and the mouse on a memory of their own, with no processor.

import { RAM_BASE } from "../../../abi/memory.ts";
import { MiB } from "../../../base/size.ts";
import { GuestMemory } from "../../../memory/guest-memory.ts";
import { machineLayout } from "../../../memory/layout.ts";
import { publishRegions } from "../../../memory/regions.ts";
import { Keyboard } from "../../keyboard/keyboard.ts";
import { Mouse } from "../../mouse/mouse.ts";
import { mmioWindows } from "../../vmbus/windows.ts";
import { VideoAdapter } from "../adapter.ts";
import type { Area } from "../picture.ts";
import { framebufferOf, VIDEO_MEMORY } from "../sizes.ts";

const RAM_SIZE = 8 * MiB;

function memoryWithVideo() {
  const length = VIDEO_MEMORY.end - VIDEO_MEMORY.start;
  const { shared, regions } = GuestMemory.allocate(RAM_SIZE + length);
  const video = { gpa: VIDEO_MEMORY.start, length, offset: RAM_BASE + RAM_SIZE, writable: true, executable: false };
  publishRegions(shared, [{ ...regions[0], length: RAM_SIZE }, video]);
  return new GuestMemory("guest", shared);
}

export function screenRig(memory = memoryWithVideo()) {
  const adapter = new VideoAdapter({
    memory,
    framebuffer: framebufferOf("640x480"),
    windows: mmioWindows(machineLayout(128 * MiB)),
    flushTlb: async () => {},
    resized() {},
    active() {},
  });
  const [keyboard, mouse] = [new Keyboard({ onKey() {}, activity: () => ({ halts: 0n, instructions: 0 }) }), new Mouse(adapter.display)];
  const devices = [adapter, keyboard, mouse] as const;
  for (const device of devices) device.setRunning(true);
  /** It records the areas that are put on it. */
  const surface = {
    pixels: new Int32Array(),
    areas: [] as Area[],
    resize: ({ width, height }) => (surface.pixels = new Int32Array(width * height)),
    put: (area: Area) => void surface.areas.push(area),
  };
  /** As 0xRRGGBB. */
  const colourAt = (x: number, y: number) =>
    Buffer.from(adapter.display.picture.read().buffer).readUIntBE((y * adapter.display.size.width + x) * 4, 3);
  return { memory, adapter, keyboard, mouse, devices, surface, colourAt, screen: { ...adapter.forFirmware(), keyboard, mouse } };
}
