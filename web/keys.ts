// Decides whether a key is for the page or for the guest.
import { type Action, allActions, stepPanel } from "./actions.tsx";
import { session } from "./session.ts";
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
  if (event.ctrlKey || event.metaKey || view.hasDialog) return undefined;
  const target = event.target as Element;
  const typing = target.matches("input:not([type=checkbox]), textarea, select");
  const step = stepOf(event, typing);
  if (step && player.tour.value) return () => player.go(player.index.value + step);
  if (step && view.presenting.value && (event.key in PAGE_STEPS || !target.matches("[role=tab]"))) return () => stepPanel(step);
  const action = allActions().find((each) => matches(each, event));
  if (event.altKey) return event.shiftKey ? action?.run : undefined;
  return typing || action?.needsChord ? undefined : action?.run;
}

export function listenForKeys(): void {
  const onKey = (event: KeyboardEvent): void => {
    const action = actionFor(event);
    if (!action) return;
    event.preventDefault();
    event.stopPropagation();
    if (!event.repeat) void session.attempt(action);
  };
  // The listener runs in the capture phase, so that the terminal does not send the key to the guest.
  addEventListener("keydown", onKey, { capture: true });
}
