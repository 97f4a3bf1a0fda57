import type { ScreenSize } from "../../firmware/framebuffer.ts";
import type { ScreenListener } from "./api.ts";
import { Painter, type Surface } from "./painter.ts";
import type { Area, Mode, Picture, Pointer } from "./picture.ts";

const FRAME_MS = 16;
/** How often the pages' marks are looked at, once nothing much has happened for `LIVELY_MS`. */
const IDLE_MS = 125;
const LIVELY_MS = 1000;
/** A change of up to this many pixels may be just a blinking cursor. */
const CURSOR_PIXELS = 1024;
const ACTIVITY_INTERVAL_MS = 250;

export interface DisplayHost extends ScreenListener {
  flushTlb(): Promise<void>;
}

/**
 * Decides when the picture is painted. A guest's driver reports what it has changed. Firmware and `efifb` just write to video memory, and
 * their changes are found by the pages' marks of use. Nothing runs here while there is no surface, or while it cannot be seen.
 */
export class Display {
  readonly picture: Picture;
  readonly counts = { frames: 0, pixels: 0 };
  readonly #host: DisplayHost;
  #painter: Painter | undefined;
  #isReported = false;
  #isVisible = true;
  #isRunning = false;
  #next: { timer: ReturnType<typeof setTimeout>; at: number } | undefined;
  #lastFrame = -Infinity;
  #lastActivity = -Infinity;
  #livelyUntil = 0;
  /** A driver fills the screen after a change of mode, and does not report that. */
  #watchedUntil = 0;

  constructor(picture: Picture, host: DisplayHost) {
    this.picture = picture;
    this.#host = host;
  }

  get isReported(): boolean {
    return this.#isReported;
  }

  /** Whether a driver reports damage. */
  set isReported(isReported: boolean) {
    this.#isReported = isReported;
    this.#repaint();
  }

  /** Without a surface, nothing is painted. */
  show(surface: Surface | undefined): void {
    this.#painter = surface && new Painter(this.picture, surface);
    if (surface) this.#host.resized(this.size);
    this.#repaint();
  }

  get size(): ScreenSize {
    const { width, height } = this.picture.mode;
    return { width, height };
  }

  setVisible(isVisible: boolean): void {
    this.#isVisible = isVisible;
    this.#repaint();
  }

  /** A guest that stops may have drawn something that it has not reported yet. */
  setRunning(isRunning: boolean): void {
    this.#isRunning = isRunning;
    this.#repaint();
  }

  setMode(mode: Mode): void {
    const { width, height } = this.picture.mode;
    this.picture.mode = mode;
    if (this.#painter && (mode.width !== width || mode.height !== height)) this.#host.resized(this.size);
    this.#repaint();
  }

  setPointer(pointer: Pointer): void {
    for (const { x, y, width, height } of [this.picture.pointer, pointer])
      this.damage({ left: x, top: y, right: x + width, bottom: y + height });
    this.picture.pointer = pointer;
  }

  damage(area: Area): void {
    this.#painter?.damage(area);
    this.#schedule(FRAME_MS);
  }

  /** The guest is likely to draw soon, as after a key. */
  expectChange(): void {
    this.#livelyUntil = performance.now() + LIVELY_MS;
    if (!this.#isReported) this.#schedule(FRAME_MS);
  }

  #repaint(): void {
    this.#livelyUntil = this.#watchedUntil = performance.now() + LIVELY_MS;
    this.#painter?.damageAll();
    this.#schedule(FRAME_MS);
  }

  /** Has the next frame come at most `interval` after the last one. */
  #schedule(interval: number): void {
    const at = this.#lastFrame + interval;
    if (!this.#painter || !this.#isVisible || (this.#next && this.#next.at <= at)) return;
    clearTimeout(this.#next?.timer);
    this.#next = { at, timer: setTimeout(() => void this.#frame(), Math.max(0, at - performance.now())) };
  }

  async #frame(): Promise<void> {
    const now = (this.#lastFrame = performance.now());
    this.#next = undefined;
    if (!this.#painter || !this.#isVisible) return;
    const isWatched = !this.#isReported || now < this.#watchedUntil;
    const pages = isWatched ? this.picture.memory.takeUsedPages() : [];
    if (pages.length > 0) await this.#host.flushTlb();
    for (const page of pages) this.#painter?.damagePage(page);
    this.#count(this.#painter?.paint() ?? 0, now);
    if (isWatched && this.#isRunning) this.#schedule(now < this.#livelyUntil ? FRAME_MS : IDLE_MS);
  }

  #count(pixels: number, now: number): void {
    if (pixels > 0) this.counts.frames++;
    this.counts.pixels += pixels;
    if (pixels <= CURSOR_PIXELS) return;
    this.#livelyUntil = now + LIVELY_MS;
    if (now - this.#lastActivity < ACTIVITY_INTERVAL_MS) return;
    this.#lastActivity = now;
    this.#host.active();
  }
}
