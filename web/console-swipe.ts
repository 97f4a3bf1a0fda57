// Scrolls a terminal with a finger. xterm.js draws its own scroll bar, and by itself reacts only to a wheel.
import type { Terminal } from "@xterm/xterm";

/** After the finger has left, the text glides on, and loses two thirds of its speed in about this time. */
const GLIDE_MS = 325;
/** In pixels per millisecond. */
const SLOWEST_GLIDE = 0.05;
/** A finger that has rested for this long before it leaves starts no glide. */
const REST_MS = 100;

export function scrollBySwipe(terminal: Terminal, signal: AbortSignal): void {
  const element = terminal.element!;
  let last = { y: 0, time: 0 };
  let speed = 0;
  /** The distance that has not yet added up to a row. */
  let remainder = 0;
  let frame = 0;

  /** Returns false if the text is already at its end in that direction. */
  const scroll = (pixels: number): boolean => {
    const { viewportY, baseY } = terminal.buffer.active;
    if (viewportY === (pixels < 0 ? 0 : baseY)) return false;
    const rowHeight = element.clientHeight / terminal.rows;
    const rows = Math.trunc((remainder += pixels) / rowHeight);
    remainder -= rows * rowHeight;
    terminal.scrollLines(rows);
    return true;
  };
  const glide = (since: number): void => {
    frame = requestAnimationFrame((now) => {
      const elapsed = Math.max(1, now - since);
      speed *= Math.exp(-elapsed / GLIDE_MS);
      if (!signal.aborted && Math.abs(speed) > SLOWEST_GLIDE && scroll(speed * elapsed)) glide(now);
    });
  };

  const onStart = ({ touches, timeStamp }: TouchEvent): void => {
    cancelAnimationFrame(frame);
    last = { y: touches[0]!.clientY, time: timeStamp };
    speed = remainder = 0;
  };
  const onMove = (event: TouchEvent): void => {
    // Two fingers zoom. An event cannot be cancelled once the browser has begun to scroll the page.
    if (event.touches.length > 1 || !event.cancelable) return;
    const now = { y: event.touches[0]!.clientY, time: event.timeStamp };
    const pixels = last.y - now.y;
    // A swipe that begins at the end of the text scrolls the page instead.
    if (scroll(pixels) || speed !== 0) {
      event.preventDefault();
      speed = pixels / Math.max(1, now.time - last.time) || speed;
    }
    last = now;
  };
  element.addEventListener("touchstart", onStart, { signal, passive: true });
  element.addEventListener("touchmove", onMove, { signal, passive: false });
  element.addEventListener("touchend", ({ timeStamp }) => timeStamp - last.time < REST_MS && glide(timeStamp), { signal });
}
