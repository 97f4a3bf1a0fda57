import { transfer } from "comlink";
import type { ScreenSize } from "../../firmware/framebuffer.ts";
import type { Owner } from "../module.ts";
import type { VideoDevice } from "./device.ts";

/** What the page hears of the canvas that it has handed over. */
export interface ScreenListener {
  resized(size: ScreenSize): void;
  /** More has changed than a blinking cursor would. It is called a few times a second at most. */
  active(): void;
}

export interface MachineScreen {
  /** The screen as a PNG file. After the guest has ended, it is the last picture. */
  capture(): Promise<Uint8Array>;
  /** The size in pixels, which the guest may change. */
  size(): Promise<ScreenSize>;
  /** @internal Writes the PNG file to a path, under the rules for every output. */
  saveTo(path: string): Promise<void>;
  /** @internal Has the VMM's thread paint the screen on the canvas, in place of any earlier one. */
  show(canvas: OffscreenCanvas, listener: ScreenListener): Promise<void>;
  /** @internal Nothing is painted while the canvas cannot be seen. */
  setVisible(visible: boolean): Promise<void>;
}

export interface ScreenApi {
  /** The screen of a machine with the option `video`. */
  readonly screen: MachineScreen;
}

export class ScreenPart implements ScreenListener {
  listener: ScreenListener | undefined;

  resized(size: ScreenSize): void {
    this.listener?.resized(size);
  }

  active(): void {
    this.listener?.active();
  }
}

export function screenApi(owner: Owner<VideoDevice>, part: ScreenPart): ScreenApi {
  return {
    screen: {
      capture: () => owner.call((device) => device.capture()),
      size: () => owner.call((device) => device.size()),
      saveTo: (path) => owner.call((device) => device.saveTo(path)),
      show(canvas, listener) {
        part.listener = listener;
        return owner.call((device) => device.show(transfer(canvas, [canvas])));
      },
      setVisible: (visible) => owner.call((device) => device.setVisible(visible)),
    },
  };
}
