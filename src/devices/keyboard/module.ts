import { HaltError } from "../../base/halt.ts";
import { defineModule, inFolder, type Owner } from "../module.ts";
import { hasVideo, lacks, video } from "../video/module.ts";
import { vmbus } from "../vmbus/module.ts";
import type { KeyboardDevice } from "./device.ts";
import { parseChord, pressing, releasing, typing } from "./keys.ts";

/**
 * A key is named by its position, as in `KeyboardEvent.code`, or by a character of the US layout. "Control", "Shift", "Alt" and "Meta" are
 * the left ones. Each call resolves when the guest has been given the keys, so it waits while the guest has no driver or is paused.
 */
export interface MachineKeyboard {
  /** Types text as a US keyboard would. */
  type(text: string): Promise<void>;
  /** Presses and releases a key, or a chord such as "Control+Alt+F2". */
  press(keys: string): Promise<void>;
  /** Holds keys down. They do not repeat by themselves, and each further call is a repeat. */
  down(keys: string): Promise<void>;
  up(keys: string): Promise<void>;
  /** @internal Drops all that waits to be typed, and releases the keys that are down. */
  cancel(): Promise<void>;
}

export interface KeyboardApi {
  /** The keyboard of a machine with the option `video`. */
  readonly keyboard: MachineKeyboard;
}

function keyboardApi(owner: Owner<KeyboardDevice>): KeyboardApi {
  const strike = async (strokes: number[]): Promise<void> => {
    const isTaken = await owner.call((device) => device.strike(strokes));
    if (!isTaken && owner.halt) throw new HaltError(owner.halt);
  };
  const enter = (strokes: number[]): Promise<void> => {
    owner.noteInput();
    return strike(strokes);
  };
  return {
    keyboard: {
      type: async (text) => enter(typing(text)),
      press: async (keys) => enter(pressing(parseChord(keys))),
      // A modifier by itself does no work, and may be part of a shortcut of the page's.
      down: async (keys) => (/^(Control|Shift|Alt|Meta)(Left|Right)?$/.test(keys) ? strike : enter)(parseChord(keys)),
      up: async (keys) => strike(releasing(parseChord(keys))),
      cancel: () => owner.call((device) => device.cancel()),
    },
  };
}

/** Hyper-V's synthetic keyboard. */
export const keyboard = defineModule({
  name: "keyboard",
  code: inFolder<KeyboardDevice>("keyboard"),
  needs: [vmbus, video],
  isPresent: hasVideo,
  missing: lacks("keyboard"),
  api: keyboardApi,
});
