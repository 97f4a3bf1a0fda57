import { transfer } from "comlink";
import { workerHost } from "#worker-host";
import { ConfigError } from "../../base/errors.ts";
import type { ScreenSize } from "../../firmware/framebuffer.ts";
import { machineLayout } from "../../memory/layout.ts";
import type { Device, DeviceContext } from "../device.ts";
import { vmbus } from "../vmbus/module.ts";
import { mmioWindows } from "../vmbus/windows.ts";
import { VideoAdapter } from "./adapter.ts";
import type { ScreenPart } from "./api.ts";
import type { VideoOptions } from "./module.ts";
import { canvasSurface } from "./painter.ts";
import { framebufferOf } from "./sizes.ts";

/** Screens compress well even so, and the devices wait while this thread encodes. */
const PNG_LEVEL = 3;

type VideoContext = DeviceContext<VideoOptions & { memory: number }, ScreenPart>;

/** Adds to the adapter the calls of the owner's thread. */
export class VideoDevice extends VideoAdapter implements Device {
  readonly #screenshot: string | undefined;
  #hasPicture = false;

  constructor({ options, partition, owner }: VideoContext) {
    super({
      memory: partition.memory,
      framebuffer: framebufferOf(options.video),
      windows: mmioWindows(machineLayout(options.memory)),
      flushTlb: () => partition.flushTlb(),
      resized: (size) => void owner.resized(size),
      active: () => void owner.active(),
    });
    this.#screenshot = options.screenshot;
    if (this.#screenshot !== undefined && !workerHost.guard)
      throw new ConfigError("the option screenshot needs Node: call screen.capture()");
  }

  override setRunning(running: boolean): void {
    super.setRunning(running);
    this.#hasPicture ||= running;
  }

  /** Called once a restored machine has proved good, even if it never runs. */
  proceed(): void {
    this.#hasPicture = true;
  }

  async close(): Promise<void> {
    this.display.show(undefined);
    if (this.#screenshot !== undefined && this.#hasPicture) await this.saveTo(this.#screenshot);
  }

  async saveTo(path: string): Promise<void> {
    const png = await this.capture();
    await workerHost.writeImage(path, async (sink) => {
      await sink.write(0, png);
      await sink.setSize(png.length);
    });
  }

  size(): ScreenSize {
    return this.display.size;
  }

  async capture(): Promise<Uint8Array> {
    const image = { ...this.display.size, data: this.display.picture.read() };
    const { encode } = await import("fast-png");
    const png = encode(image, { zlib: { level: PNG_LEVEL } }).slice();
    return transfer(png, [png.buffer]);
  }

  show(canvas: OffscreenCanvas): void {
    this.display.show(canvasSurface(canvas));
  }

  setVisible(visible: boolean): void {
    this.display.setVisible(visible);
  }
}

export function create(context: VideoContext): VideoDevice {
  const device = new VideoDevice(context);
  context.need(vmbus).offer(device);
  return device;
}
