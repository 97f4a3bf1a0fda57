// EFI_GRAPHICS_OUTPUT_PROTOCOL: UEFI specification, section 12.9.

import { reserved, struct, u32, u64Number } from "../../../base/wire.ts";
import { PIXEL_SIZE, type ScreenSize } from "../../framebuffer.ts";
import type { Firmware, Service, ServiceTable } from "../firmware.ts";
import type { FirmwareScreen } from "../host.ts";
import { type Rectangle, screenOf, Surface } from "../screen/surface.ts";
import { ScreenText } from "../screen/text.ts";
import { fail } from "../status.ts";

const ModeInfo = struct("graphics mode information", {
  version: u32,
  width: u32,
  height: u32,
  format: u32,
  masks: reserved(16),
  stride: u32,
});
/** The information on the present mode follows the structure that points to it. */
const Mode = struct("graphics mode", {
  count: u32,
  mode: u32,
  infoAddress: u64Number,
  infoSize: u64Number,
  base: u64Number,
  size: u64Number,
  info: ModeInfo,
});
const BLUE_GREEN_RED = 1;
const Operation = { fill: 0, toBuffer: 1, fromBuffer: 2, copy: 3 };

const infoOf = (size: ScreenSize): Parameters<typeof ModeInfo.encode>[0] => ({ ...size, format: BLUE_GREEN_RED, stride: size.width });

function needScreen({ host }: Firmware): FirmwareScreen {
  return host.screen ?? fail("UNSUPPORTED", "the machine has no screen");
}

function publishMode(fw: Firmware): void {
  const { sizes, memory } = needScreen(fw);
  const { graphicsMode: mode, graphicsModeAddress: address } = fw.globals;
  const size = sizes[mode]!;
  fw.space.set(address, Mode, {
    count: sizes.length,
    mode,
    infoAddress: address + Mode.offsets.info,
    infoSize: ModeInfo.size,
    base: memory.start,
    size: size.width * size.height * PIXEL_SIZE,
    info: infoOf(size),
  });
}

const queryMode: Service = (fw, call) => {
  const size = needScreen(fw).sizes[call.u32(1)] ?? fail("INVALID_PARAMETER", `there is no graphics mode ${call.u32(1)}`);
  fw.space.setPointer(call.required(2), ModeInfo.size);
  fw.space.setPointer(call.required(3), fw.store(ModeInfo.encode(infoOf(size))));
};

const setMode: Service = (fw, call) => {
  const [screen, mode] = [needScreen(fw), call.u32(1)];
  const size = screen.sizes[mode] ?? fail("UNSUPPORTED", `there is no graphics mode ${mode}`);
  Object.assign(fw.globals, { graphicsMode: mode, cursorCell: undefined });
  fw.memory.fill(screen.memory.start, 0, size.width * size.height * PIXEL_SIZE);
  screen.setSize(size);
  publishMode(fw);
};

const blt: Service = (fw, call) => {
  const { surface, size } = screenOf(fw) ?? fail("UNSUPPORTED", "the machine has no screen");
  const [operation, width, height] = [call.u32(2), call.size(7), call.size(8)];
  const source = { x: call.size(3), y: call.size(4), width, height };
  const target = { x: call.size(5), y: call.size(6), width, height };
  const onScreen = (area: Rectangle): Rectangle =>
    width > 0 && height > 0 && area.x + width <= size.width && area.y + height <= size.height
      ? area
      : fail("INVALID_PARAMETER", "the rectangle is empty, or not on the screen");
  const buffer = (): Surface => new Surface(fw.memory, call.required(1), call.size(9) || width * PIXEL_SIZE);
  ScreenText.of(fw)?.hideCursor();
  switch (operation) {
    case Operation.fill:
      return surface.fill(onScreen(target), fw.space.get(call.required(1), u32));
    case Operation.toBuffer:
      return buffer().write(target, surface.read(onScreen(source)));
    case Operation.fromBuffer:
      return surface.write(onScreen(target), buffer().read(source));
    case Operation.copy:
      return surface.write(onScreen(target), surface.read(onScreen(source)));
    default:
      return fail("INVALID_PARAMETER", `there is no Blt operation ${operation}`);
  }
};

export const GRAPHICS: ServiceTable = { QueryGraphicsMode: queryMode, SetGraphicsMode: setMode, Blt: blt };

export function storeGraphics(fw: Firmware): number {
  fw.globals.graphicsModeAddress = fw.store(new Uint8Array(Mode.size));
  publishMode(fw);
  return fw.storeInterface(GRAPHICS, fw.globals.graphicsModeAddress);
}
