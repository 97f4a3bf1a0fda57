import { ConfigError } from "../../base/errors.ts";
import { defineModule, inFolder, type Owner } from "../module.ts";
import { hasVideo, lacks, video } from "../video/module.ts";
import { vmbus } from "../vmbus/module.ts";
import type { Mouse, MouseAction } from "./mouse.ts";

/** In the order of their bits in a report, and in `MouseEvent.buttons`. */
export const MOUSE_BUTTONS = ["left", "right", "middle", "back", "forward"] as const;
export type MouseButton = (typeof MOUSE_BUTTONS)[number];

/** Positions count the screen's pixels from its top left corner. A guest that has no driver for the mouse misses what it does. */
export interface MachineMouse {
  move(x: number, y: number): Promise<void>;
  /** The button is the left one, unless another is given. */
  click(x: number, y: number, button?: MouseButton): Promise<void>;
  down(button?: MouseButton): Promise<void>;
  up(button?: MouseButton): Promise<void>;
  /** Turns the wheel by this many notches. A positive number scrolls down. */
  wheel(notches: number): Promise<void>;
}

export interface MouseApi {
  /** The mouse of a machine with the option `video`. */
  readonly mouse: MachineMouse;
}

function bitOf(button: MouseButton = "left"): number {
  if (!MOUSE_BUTTONS.includes(button)) throw new ConfigError(`a mouse's button must be one of ${MOUSE_BUTTONS.join(", ")}`);
  return 1 << MOUSE_BUTTONS.indexOf(button);
}

function mouseApi(owner: Owner<Mouse>): MouseApi {
  const act = (...actions: MouseAction[]): Promise<void> => {
    if (actions.some((action) => "press" in action)) owner.noteInput();
    return owner.call((device) => device.act(actions));
  };
  return {
    mouse: {
      move: (x, y) => act({ x, y }),
      click: async (x, y, button) => act({ x, y }, { press: bitOf(button) }, { release: bitOf(button) }),
      down: async (button) => act({ press: bitOf(button) }),
      up: async (button) => act({ release: bitOf(button) }),
      wheel: (notches) => act({ notches }),
    },
  };
}

/** Hyper-V's synthetic mouse, which reports where it is and not how far it has moved. */
export const mouse = defineModule({
  name: "mouse",
  code: inFolder<Mouse>("mouse"),
  needs: [vmbus, video],
  isPresent: hasVideo,
  missing: lacks("mouse"),
  api: mouseApi,
});
