// Decides whether a key is for the page or for the guest.
import { type Action, allActions, stepPanel } from "./actions.tsx";
import { focus, isButton, isField } from "./focus.ts";
import { session } from "./session.ts";
import { noteGuestKey, tourActionFor } from "./tour/keys.ts";
import { player } from "./tour/player.ts";
import { ARROW_STEPS, view } from "./view.ts";

const PAGE_STEPS: Readonly<Record<string, number>> = { PageDown: 1, PageUp: -1 };

/**
 * Alt changes the character that a Mac reports, and Shift changes that of a digit. In those cases the key is matched by its position on the
 * keyboard.
 */
function matches({ key, code }: Action, event: KeyboardEvent): boolean {
  if (!event.altKey || /^[a-z]$/i.test(event.key)) return event.key.toUpperCase() === key;
  return event.code === (code ?? (/\d/.test(key) ? `Digit${key}` : `Key${key}`));
}

/**
 * The step that a presenter's clicker asks for. A clicker sends Page Up and Page Down, or arrows. Arrows do not count while the user is
 * typing.
 */
function stepOf({ key, shiftKey, altKey }: KeyboardEvent, typing: boolean): number | undefined {
  return shiftKey || altKey ? undefined : (PAGE_STEPS[key] ?? (typing ? undefined : ARROW_STEPS[key]));
}

function actionFor(event: KeyboardEvent): Action["run"] | undefined {
  if (event.ctrlKey || event.metaKey) return undefined;
  const target = event.target as Element;
  const typing = isField(target);
  const step = stepOf(event, typing);
  if (player.tour.value) {
    const action = step ? () => player.go(player.index.value + step) : tourActionFor(event);
    if (action) return action;
  }
  if (step && view.presenting.value && (event.key in PAGE_STEPS || !target.matches("[role=tab]"))) return () => stepPanel(step);
  const action = allActions().find((each) => matches(each, event));
  if (event.altKey) return event.shiftKey ? action?.run : undefined;
  return focus.isNavigating && !typing && !action?.needsChord ? action?.run : undefined;
}

/** Whether a key that was pressed outside the console is meant for the guest, because it has no use where the focus is. */
function isStray(event: KeyboardEvent): boolean {
  const { key } = event;
  const target = event.target as Element;
  if (focus.isNavigating || isField(target)) return false;
  if (!event.getModifierState("AltGraph")) {
    if (event.altKey) return false;
    // The browser keeps its own shortcuts, and copies what is selected in a panel.
    if (event.ctrlKey || event.metaKey) return key === "v" || (key === "c" && getSelection()?.isCollapsed !== false);
  }
  if (key === "Enter" || key === " ") return !isButton(target);
  return [...key].length === 1 || key === "Dead" || key === "Backspace" || (key in ARROW_STEPS && target === document.body);
}

/** Moves the focus to the console or the screen, and repeats the key there. If the terminal leaves the key alone, the browser types it in. */
function giveToConsole(event: KeyboardEvent): void {
  const input = focus.guestInput;
  if (!input) return;
  input.focus();
  event.stopPropagation();
  if (!input.dispatchEvent(new KeyboardEvent(event.type, event))) event.preventDefault();
}

export function listenForKeys(): void {
  const onKey = (event: KeyboardEvent): void => {
    if (view.hasDialog) return;
    const action = actionFor(event);
    if (action) {
      event.preventDefault();
      event.stopPropagation();
      if (!event.repeat) void session.attempt(action);
    } else if (isStray(event)) {
      giveToConsole(event);
    } else if (focus.isInConsole) {
      noteGuestKey(event);
    }
  };
  focus.watch();
  // The listener runs in the capture phase, so that the terminal does not send the key to the guest.
  addEventListener("keydown", onKey, { capture: true });
}
