// A machine's screen, with a bar that switches between it and the console. The page and the element share it.
import { HaltError } from "../../src/base/halt.ts";
import type { ScreenSize } from "../../src/firmware/framebuffer.ts";
import type { Machine } from "../../src/index.ts";
import { download } from "../download.ts";
import { ScreenKeys } from "./keys.ts";
import { followPointer } from "./pointer.ts";
import { type Side, SideInUse } from "./side-in-use.ts";

/** A whole number of the display's pixels for each of the guest's is sharpest, and is worth giving up this much of the room. */
const WHOLE_SCALE_SHARE = 0.8;

export interface Neighbours {
  /** The console's element, which the screen covers. */
  readonly console: HTMLElement;
  focusConsole(): void;
  report(error: unknown): void;
}

function part<Tag extends keyof HTMLElementTagNameMap>(tag: Tag, className: string): HTMLElementTagNameMap[Tag] {
  const element = Object.assign(document.createElement(tag), { className });
  element.part.add(className);
  return element;
}

export class ScreenView {
  /** The field that takes the keys. */
  readonly input = part("textarea", "monitor-input");
  readonly #bar = part("div", "monitor-bar");
  readonly #monitor = part("div", "monitor");
  readonly #picture = part("div", "monitor-picture");
  readonly #tabs: Record<Side, HTMLButtonElement>;
  readonly #neighbours: Neighbours;
  readonly #keys = new ScreenKeys(this.input, (action) => this.#use((vm) => action(vm.keyboard)));
  readonly #resizes = new ResizeObserver(() => this.#fit());
  readonly #disposed = new AbortController();
  #vm: Machine | undefined;
  #size: ScreenSize = { width: 1, height: 1 };
  #side: Side = "console";
  /** Whether the user has chosen a side, or has used one. It then no longer follows the guest. */
  #isChosen = false;
  #detach: (() => void) | undefined;

  /** `stage` is the parent of the console's element. screen.css lays it out. */
  constructor(stage: HTMLElement, neighbours: Neighbours) {
    const { signal } = this.#disposed;
    this.#neighbours = neighbours;
    this.#tabs = {
      screen: this.#button("Screen", () => this.choose("screen")),
      console: this.#button("Console", () => this.choose("console")),
    };
    this.#addActions();
    Object.assign(this.input, { ariaLabel: "Screen", autocapitalize: "off", autocomplete: "off", spellcheck: false });
    Object.assign(this.#bar, { role: "group", ariaLabel: "Screen and console" });
    this.#monitor.append(this.#picture, this.input);
    stage.prepend(this.#bar, this.#monitor);

    followPointer(this.#picture, { size: () => this.#size, use: (action) => void this.#use((vm) => action(vm.mouse)) });
    this.#monitor.addEventListener("pointerdown", (event) => {
      this.#keys.isVirtual = event.pointerType === "touch";
      // A tap must not bring up a phone's keyboard.
      if (!this.#keys.isVirtual) this.focus();
    });
    this.#monitor.addEventListener("mousedown", (event) => event.preventDefault());
    this.#monitor.addEventListener("keydown", (event) => this.#leaveByKey(event), { capture: true });
    for (const side of [this.#monitor, neighbours.console]) {
      for (const type of ["keydown", "pointerdown"]) side.addEventListener(type, () => (this.#isChosen = true), { capture: true, signal });
    }
    document.addEventListener("visibilitychange", () => void this.#use((vm) => vm.screen.setVisible(!document.hidden)), { signal });
    this.#resizes.observe(this.#monitor);
    this.attach(undefined);
  }

  /** Whether the screen is in front of the console. */
  get isShown(): boolean {
    return this.#side === "screen";
  }

  /** For a machine without a screen, only the console is left. */
  attach(vm: Machine | undefined): void {
    this.#keys.releaseAll();
    this.#detach?.();
    this.#detach = undefined;
    this.#vm = vm?.config.video ? vm : undefined;
    this.#bar.hidden = !this.#vm;
    this.#isChosen = false;
    for (const tab of Object.values(this.#tabs)) tab.classList.remove("is-busy");
    this.#picture.replaceChildren();
    if (this.#vm) this.#follow(this.#vm);
    else this.#show("console");
  }

  choose(side: Side): void {
    if (!this.#vm) return;
    this.#isChosen = true;
    this.#show(side);
  }

  /** Gives the focus to the side that is shown. */
  focus(): void {
    if (this.isShown) this.input.focus({ preventScroll: true });
    else this.#neighbours.focusConsole();
  }

  dispose(): void {
    this.attach(undefined);
    this.#disposed.abort();
    this.#resizes.disconnect();
    this.#bar.remove();
    this.#monitor.remove();
  }

  #follow(vm: Machine): void {
    const canvas = this.#picture.appendChild(document.createElement("canvas"));
    const inUse = new SideInUse((side) => {
      if (!this.#isChosen) this.#show(side);
      else if (side !== this.#side) this.#tabs[side].classList.add("is-busy");
    });
    const stopListening = vm.console.onData(({ length }) => inUse.printed(length));
    const listener = {
      active: (): void => void (canvas.isConnected && inUse.drawn()),
      resized: (size: ScreenSize): void => {
        if (canvas.isConnected) this.#size = size;
        this.#fit();
      },
    };
    void this.#use(({ screen }) =>
      Promise.all([screen.setVisible(!document.hidden), screen.show(canvas.transferControlToOffscreen(), listener)]),
    );
    this.#detach = () => {
      stopListening();
      inUse.stop();
      void this.#use(({ screen }) => screen.setVisible(false));
    };
  }

  #show(side: Side): void {
    const { console } = this.#neighbours;
    const hadFocus = side !== this.#side && (this.isShown ? this.#monitor : console).matches(":focus-within");
    this.#side = side;
    this.#monitor.hidden = !this.isShown;
    console.inert = this.isShown;
    this.#bar.dataset.side = side;
    for (const [name, tab] of Object.entries(this.#tabs)) tab.ariaPressed = String(name === side);
    this.#tabs[side].classList.remove("is-busy");
    if (hadFocus) this.focus();
  }

  #fit(): void {
    const { width, height } = this.#size;
    const most = Math.min(this.#monitor.clientWidth / width, this.#monitor.clientHeight / height) * devicePixelRatio;
    const scale = Math.floor(most) >= most * WHOLE_SCALE_SHARE ? Math.floor(most) : most;
    Object.assign(this.#picture.style, {
      width: `${(width * scale) / devicePixelRatio}px`,
      height: `${(height * scale) / devicePixelRatio}px`,
      imageRendering: Number.isInteger(scale) || scale > 2 ? "pixelated" : "auto",
    });
  }

  #addActions(): void {
    const action = (label: string, run: (vm: Machine) => Promise<unknown>): HTMLButtonElement => {
      const button = this.#button(label, () => void this.#use(run));
      button.classList.add("monitor-action");
      return button;
    };
    action("Keyboard", async () => this.focus()).classList.add("for-touch");
    action("Ctrl+Alt+Del", (vm) => vm.keyboard.press("Control+Alt+Delete"));
    action("Paste", async () => this.#keys.paste(await navigator.clipboard.readText()));
    action("Screenshot", async (vm) => download(new Blob([(await vm.screen.capture()).slice()], { type: "image/png" }), "screen.png"));
    action("Full screen", async () => {
      await this.#monitor.requestFullscreen();
      this.focus();
      // Where a browser has this, keys such as Escape and Ctrl+W go to the guest too.
      await (navigator as { keyboard?: { lock(): Promise<void> } }).keyboard?.lock().catch(() => undefined);
    }).hidden = !document.fullscreenEnabled;
  }

  #button(label: string, run: () => void): HTMLButtonElement {
    const button = Object.assign(part("button", "monitor-button"), { textContent: label });
    button.addEventListener("click", (event) => {
      run();
      if ((event as PointerEvent).pointerType === "mouse") this.focus();
    });
    return this.#bar.appendChild(button);
  }

  /** Tab belongs to the guest, so a user of the keyboard needs another way out. */
  #leaveByKey(event: KeyboardEvent): void {
    if (!event.altKey || !event.shiftKey || event.code !== "KeyC") return;
    event.preventDefault();
    event.stopPropagation();
    this.#tabs.screen.focus();
  }

  /** Input for a guest that has ended is dropped. */
  async #use(action: (vm: Machine) => Promise<unknown>): Promise<void> {
    try {
      if (this.#vm) await action(this.#vm);
    } catch (error) {
      if (!(error instanceof HaltError)) this.#neighbours.report(error);
    }
  }
}
