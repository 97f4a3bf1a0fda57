// Gives the guest's keyboard the keys that are pressed in a text field, by their position. The guest's own layout says what they mean.
import { SCAN_CODES } from "../../src/devices/keyboard/keys.ts";
import type { MachineKeyboard } from "../../src/index.ts";

const MODIFIERS = ["Shift", "Control", "Alt"];
/** The field always holds this, so that a phone's keyboard has something to delete. */
const FILLER = " ";
/** A Mac reports Caps Lock as down for as long as its light is on. */
const HAS_LATCHING_CAPS_LOCK = /Mac/.test(globalThis.navigator?.platform ?? "");

function isPaste({ code, key, ctrlKey, shiftKey, metaKey }: KeyboardEvent): boolean {
  return (code === "KeyV" || key.toLowerCase() === "v") && (metaKey || (ctrlKey && shiftKey));
}

export class ScreenKeys {
  /** Whether the keys come from a touch screen's keyboard, whose positions and modifiers mean nothing. */
  isVirtual = false;
  readonly #field: HTMLTextAreaElement;
  readonly #use: (action: (keyboard: MachineKeyboard) => Promise<void>) => Promise<void>;
  readonly #held = new Set<string>();
  #pastes = 0;

  constructor(field: HTMLTextAreaElement, use: (action: (keyboard: MachineKeyboard) => Promise<void>) => Promise<void>) {
    this.#field = field;
    this.#use = use;
    field.value = FILLER;
    field.addEventListener("keydown", (event) => this.#down(event));
    field.addEventListener("keyup", (event) => this.#up(event));
    field.addEventListener("blur", () => this.releaseAll());
    field.addEventListener("input", (event) => (event as InputEvent).isComposing || this.#takeText());
    field.addEventListener("compositionend", () => this.#takeText());
    field.addEventListener("paste", (event) => {
      event.preventDefault();
      this.paste(event.clipboardData?.getData("text/plain") ?? "");
    });
  }

  paste(text: string): void {
    this.releaseAll();
    this.#pastes++;
    void this.#use((keyboard) => keyboard.type(text)).finally(() => this.#pastes--);
  }

  releaseAll(): void {
    for (const code of this.#held) this.#release(code);
  }

  #down(event: KeyboardEvent): void {
    const { code, key } = event;
    const isText = this.isVirtual && key.length === 1 && !event.ctrlKey && !event.altKey && !event.metaKey;
    if (!SCAN_CODES.has(code) || isText || event.isComposing || isPaste(event)) return;
    event.preventDefault();
    if (this.#pastes > 0 && key === "Escape") return void this.#use((keyboard) => keyboard.cancel());
    if (code === "CapsLock" && HAS_LATCHING_CAPS_LOCK) return void this.#use((keyboard) => keyboard.press(code));
    // Windows sends a left Ctrl just before AltGr.
    if (key === "AltGraph") this.#release("ControlLeft");
    else if (!event.getModifierState("AltGraph")) this.#catchUp(event);
    this.#hold(code);
  }

  #up({ code }: KeyboardEvent): void {
    if (code === "CapsLock" && HAS_LATCHING_CAPS_LOCK) void this.#use((keyboard) => keyboard.press(code));
    // A Mac does not report the keys that go up while Command is down.
    else if (code.startsWith("Meta")) this.releaseAll();
    // Which of the two keys a modifier that was caught up with is, shows only now.
    else for (const held of this.#held.has(code) ? [code] : [code.replace(/^(Shift|Control|Alt)Right$/, "$1Left")]) this.#release(held);
  }

  /** A modifier may have gone down before the field had the focus. */
  #catchUp(event: KeyboardEvent): void {
    for (const name of MODIFIERS) {
      const isKnown = event.code.startsWith(name) || this.#held.has(`${name}Left`) || this.#held.has(`${name}Right`);
      if (event.getModifierState(name) && !isKnown) this.#hold(`${name}Left`);
    }
  }

  #hold(code: string): void {
    this.#held.add(code);
    void this.#use((keyboard) => keyboard.down(code));
  }

  #release(code: string): void {
    if (this.#held.delete(code)) void this.#use((keyboard) => keyboard.up(code));
  }

  #takeText(): void {
    const { value } = this.#field;
    this.#field.value = FILLER;
    if (value === "") void this.#use((keyboard) => keyboard.press("Backspace"));
    else if (value !== FILLER) void this.#use((keyboard) => keyboard.type(value.replace(FILLER, "")));
  }
}
