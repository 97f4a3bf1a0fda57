// Gives the guest's mouse what a mouse, a pen or a finger does on the picture. The pointer is never locked.
import { MOUSE_BUTTONS } from "../../src/devices/mouse/module.ts";
import type { ScreenSize } from "../../src/firmware/framebuffer.ts";
import type { MachineMouse } from "../../src/index.ts";

/** How far the wheel goes for one notch, by `deltaMode`: in pixels, lines and pages. */
const NOTCH = [100, 3, 1];
const FINGERS_NOTCH_PIXELS = 24;

export interface PointerTarget {
  /** The guest's size of the picture. */
  size(): ScreenSize;
  use(action: (mouse: MachineMouse) => Promise<void>): void;
}

/** One finger is the left button, and two fingers are the wheel. */
export function followPointer(picture: HTMLElement, { size, use }: PointerTarget): void {
  let held = 0;
  let turned = 0;
  let isScrolling = false;
  /** The height at which each finger last was. */
  const fingers = new Map<number, number>();

  const move = ({ clientX, clientY }: MouseEvent): void => {
    const [box, { width, height }] = [picture.getBoundingClientRect(), size()];
    if (box.width > 0) use((mouse) => mouse.move(((clientX - box.left) * width) / box.width, ((clientY - box.top) * height) / box.height));
  };
  const hold = (buttons: number): void => {
    for (const [index, name] of MOUSE_BUTTONS.entries()) {
      if ((buttons ^ held) & (1 << index)) use((mouse) => (buttons & (1 << index) ? mouse.down(name) : mouse.up(name)));
    }
    held = buttons;
  };
  const turn = (notches: number): void => {
    const whole = Math.trunc((turned += notches));
    turned -= whole;
    if (whole !== 0) use((mouse) => mouse.wheel(whole));
  };
  const follow = (event: PointerEvent): void => {
    const { pointerId, pointerType, clientY, buttons } = event;
    const before = fingers.get(pointerId) ?? clientY;
    if (pointerType === "touch" && buttons) fingers.set(pointerId, clientY);
    else fingers.delete(pointerId);
    isScrolling ||= fingers.size > 1;
    if (isScrolling) turn((before - clientY) / FINGERS_NOTCH_PIXELS / 2);
    else if (event.type !== "pointercancel") move(event);
    // A drag that began outside the picture is not the guest's.
    hold(isScrolling || !picture.hasPointerCapture(pointerId) ? 0 : buttons);
    isScrolling &&= fingers.size > 0;
  };

  picture.addEventListener("pointerdown", (event) => picture.setPointerCapture(event.pointerId));
  for (const type of ["pointerdown", "pointermove", "pointerup", "pointercancel"] as const) picture.addEventListener(type, follow);
  // These would open the browser's menu, move the focus, or go back in the history.
  for (const type of ["contextmenu", "mousedown", "mouseup"]) picture.addEventListener(type, (event) => event.preventDefault());
  picture.addEventListener(
    "wheel",
    (event) => {
      event.preventDefault();
      turn(event.deltaY / NOTCH[event.deltaMode]!);
    },
    { passive: false },
  );
}
