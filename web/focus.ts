// Where the keyboard's focus goes. A user who has pressed a button expects the next keys to reach the guest, and not that button.
import type { Terminal } from "@xterm/xterm";
import type { ScreenView } from "./screen/view.ts";
import { view } from "./view.ts";

/** The elements that take text, or that choose an option by its first letter. The console's input is one of them. */
const FIELDS = "input:not([type=checkbox], [type=radio]), textarea, select";
/** The elements that Enter or the space bar presses. */
const BUTTONS = "button, a[href], summary, input[type=checkbox], input[type=radio]";

export const isField = (target: Element): boolean => target.matches(FIELDS);
export const isButton = (target: Element): boolean => target.closest(BUTTONS) !== null;

class Focus {
  /** The page's console. It is undefined until its font has loaded. */
  terminal: Terminal | undefined;
  /** It also knows whether the screen or the console is in front. */
  screen: ScreenView | undefined;
  /** Whether the user has left the console by keyboard, and has pressed no button since. Only then do the page's keys work alone. */
  isNavigating = false;
  /** Whether the latest input came from a mouse. */
  #byMouse = false;

  get isInConsole(): boolean {
    return document.activeElement === this.terminal?.textarea;
  }

  /** The field from which keys go to the guest. */
  get guestInput(): HTMLTextAreaElement | undefined {
    return this.screen?.isShown ? this.screen.input : this.terminal?.textarea;
  }

  toggleConsole(): void {
    if (document.activeElement !== this.guestInput) return this.screen?.focus();
    document.querySelector<HTMLElement>(".dock [aria-selected=true]")?.focus();
    this.isNavigating = true;
  }

  /** Follows the user's input. The listeners capture, so a dialog that a click opens gives the focus back to the console. */
  watch(): void {
    const on = <Type extends keyof WindowEventMap>(type: Type, listener: (target: Element, event: WindowEventMap[Type]) => void): void =>
      addEventListener(type, (event) => listener(event.target as Element, event), { capture: true });
    on("pointerdown", (_, { pointerType }) => {
      this.#byMouse = pointerType === "mouse";
      this.isNavigating = false;
    });
    on("keydown", (_, { key }) => {
      this.#byMouse = false;
      if (key === "Tab" && !view.hasDialog) this.isNavigating = true;
    });
    on("focusin", (target) => {
      if (view.hasDialog || target === this.guestInput) this.isNavigating = false;
    });
    on("input", () => (this.isNavigating = false));
    on("click", (target) => {
      this.isNavigating = false;
      if (isButton(target)) this.#leaveControl();
    });
    on("change", (target) => target.matches("select") && this.#leaveControl());
    view.presenting.subscribe(() => this.#leaveControl());
  }

  /**
   * Takes the focus from a control that the mouse has used. After a key, the focus stays where the user has put it. It also stays after a
   * tap, which must not bring up a phone's keyboard, and for a screen reader, which sends clicks of its own.
   */
  #leaveControl(): void {
    if (!this.#byMouse || view.hasDialog || view.screenReader.value) return;
    // A tour and presenter mode keep the focus outside the console, because a clicker may send arrow keys.
    const tour = document.querySelector<HTMLElement>(".tour");
    if (tour) tour.focus({ preventScroll: true });
    else if (view.presenting.value) (document.activeElement as HTMLElement | null)?.blur();
    else this.screen?.focus();
  }
}

export const focus = new Focus();
