// <tabvisor-vm>: a machine with its console and its screen, for a slide or an article.
import xtermStyle from "@xterm/xterm/css/xterm.css?inline";
import { errorMessage } from "../src/base/errors.ts";
import { Machine, type MachineOptions, type MachineState, type Progress } from "../src/index.ts";
import { ConsoleView, TERMINAL_THEMES } from "./console-view.ts";
import elementStyle from "./element.css?inline";
import { sentence } from "./format.ts";
import { PARAMETERS, readParameters } from "./link.ts";
import screenStyle from "./screen/screen.css?inline";
import { ScreenView } from "./screen/view.ts";

declare global {
  interface HTMLElementTagNameMap {
    "tabvisor-vm": TabvisorElement;
  }
}

/** The events of `<tabvisor-vm>`, beside those that every element has. */
export interface TabvisorElementEventMap extends HTMLElementEventMap {
  /** Its `detail` is the machine's new state. */
  statechange: CustomEvent<MachineState>;
  /** The machine did not start. */
  error: ErrorEvent;
}

/** Takes a listener for one of the element's own events, or for any other event. */
interface ListenerMethod<Options> {
  <Type extends keyof TabvisorElementEventMap>(
    type: Type,
    listener: (this: TabvisorElement, event: TabvisorElementEventMap[Type]) => unknown,
    options?: boolean | Options,
  ): void;
  (type: string, listener: EventListenerOrEventListenerObject, options?: boolean | Options): void;
}

function part<Tag extends keyof HTMLElementTagNameMap>(tag: Tag, name: string): HTMLElementTagNameMap[Tag] {
  const element = document.createElement(tag);
  element.part.add(name);
  return element;
}

const REPORT_SHOWN_MS = 5000;

/** Server-side rendering imports this module where there is no DOM, and the import must not throw. */
const Base = globalThis.HTMLElement ?? Object;

export class TabvisorElement extends Base {
  static readonly observedAttributes = ["theme"];

  /** Options that attributes cannot give, such as a `Blob`. They override the attributes, and apply from the next start. */
  declare options?: MachineOptions;
  declare addEventListener: ListenerMethod<AddEventListenerOptions>;
  declare removeEventListener: ListenerMethod<EventListenerOptions>;
  readonly #stage = Object.assign(document.createElement("div"), { className: "stage" });
  readonly #screen = part("div", "screen");
  readonly #bar = part("div", "bar");
  readonly #message = part("span", "message");
  readonly #button = part("button", "button");
  readonly #resizes = new ResizeObserver(() => this.#configure());
  #view: ConsoleView | undefined;
  #monitor: ScreenView | undefined;
  #machine: Machine | undefined;
  /** The latest start, until it is stopped or has failed. */
  #run: { started: Promise<Machine>; cancel: AbortController } | undefined;

  constructor() {
    super();
    const root = this.attachShadow({ mode: "open" });
    root.append(
      Object.assign(document.createElement("style"), { textContent: xtermStyle + screenStyle + elementStyle }),
      this.#stage,
      this.#bar,
    );
    this.#stage.append(this.#screen);
    this.#message.role = "status";
    this.#bar.append(this.#message, this.#button);
    this.#button.onclick = () => this.#startByItself(true);
    // What is typed for the guest must not turn the slides.
    for (const type of ["keydown", "keypress", "keyup"]) this.#stage.addEventListener(type, (event) => event.stopPropagation());
  }

  /** The running machine. It is undefined before the machine has started, and after it has been stopped. */
  get machine(): Machine | undefined {
    return this.#machine;
  }

  /** Starts the machine unless it has been started, and resolves to it. */
  start(): Promise<Machine> {
    if (!this.#run) {
      const cancel = new AbortController();
      this.#run = { cancel, started: this.#boot(cancel.signal) };
    }
    return this.#run.started;
  }

  /** Frees the machine's workers. Removing the element does the same. */
  async stop(): Promise<void> {
    const run = this.#run;
    this.#run = undefined;
    this.#machine = undefined;
    this.#attach(undefined);
    this.#say("", "Start");
    run?.cancel.abort();
    await (await run?.started.catch(() => undefined))?.stop();
  }

  connectedCallback(): void {
    if (this.#view) return;
    this.#view = new ConsoleView(this.#screen, {});
    this.#monitor = new ScreenView(this.#stage, {
      console: this.#screen,
      focusConsole: () => this.#view?.terminal.focus(),
      report: (error) => this.#report(error),
    });
    this.#attach(this.#machine);
    this.#resizes.observe(this);
    if (!this.#run) this.#say("", "Start");
    if (!this.hasAttribute("manual")) this.#startByItself(false);
  }

  /** Moving an element disconnects it and connects it again at once. Waiting for a microtask lets a moved element keep its machine. */
  disconnectedCallback(): void {
    queueMicrotask(() => {
      if (this.isConnected) return;
      this.stop().catch(reportError);
      this.#resizes.disconnect();
      this.#view?.dispose();
      this.#monitor?.dispose();
      this.#view = this.#monitor = undefined;
    });
  }

  attributeChangedCallback(): void {
    this.#configure();
  }

  /** Starts the machine when no script awaits the result. A failure is shown in the element, and sent as an event. */
  #startByItself(byUser: boolean): void {
    const startAfresh = (): Promise<unknown> =>
      this.stop()
        .catch(reportError)
        .then(() => this.start());
    // A machine that has only ended boots again, so that its disks in memory keep what was written to them.
    const started = byUser ? (this.#machine?.reset().catch(startAfresh) ?? startAfresh()) : this.start();
    started.then(() => byUser && this.#monitor?.focus()).catch(() => undefined);
  }

  async #boot(signal: AbortSignal): Promise<Machine> {
    this.#say("Loading…");
    // The script that has just added the element may still be about to set its options.
    await Promise.resolve();
    const onProgress = (progress: Progress): void => {
      this.#say(progress.stage === "loading" ? `Loading… ${Math.floor((100 * progress.loaded) / (progress.total || 1))}%` : "Starting…");
      this.options?.onProgress?.(progress);
    };
    try {
      const machine = await Machine.start({ ...this.#attributeOptions(), ...this.options, signal, onProgress });
      this.#machine = machine;
      this.#attach(machine);
      machine.onStateChange(() => this.#changed(machine));
      this.#changed(machine);
      return machine;
    } catch (error) {
      if (signal.aborted) throw error;
      this.#run = undefined;
      this.#say(sentence(errorMessage(error)), "Try again");
      this.dispatchEvent(new ErrorEvent("error", { error, message: errorMessage(error) }));
      throw error;
    }
  }

  #attach(machine: Machine | undefined): void {
    this.#view?.attach(machine?.console);
    this.#monitor?.attach(machine);
  }

  /** Shows for a moment why something that the user did on the screen has failed. */
  #report(error: unknown): void {
    const message = sentence(errorMessage(error));
    if (!this.#bar.hidden) return;
    this.#say(message);
    setTimeout(() => this.#message.textContent === message && this.#say(""), REPORT_SHOWN_MS);
  }

  #changed(machine: Machine): void {
    if (machine === this.#machine) {
      if (machine.halt) this.#say(sentence(machine.halt.message), "Start again");
      else this.#say(machine.state === "paused" ? "Paused" : "");
      if (machine.state === "stopped") this.#run = this.#machine = undefined;
    }
    this.dispatchEvent(new CustomEvent<MachineState>("statechange", { detail: machine.state }));
  }

  /** Reads the options from the attributes. The items of a list, such as `disk`, are separated by white space. */
  #attributeOptions(): MachineOptions | undefined {
    const pairs = Object.entries(PARAMETERS).flatMap(([name, { kind }]) => {
      const value = this.getAttribute(name);
      return (value === null ? [] : kind === "list" ? value.split(/\s+/).filter(Boolean) : [value]).map((each) => [name, each]);
    });
    return readParameters(new URLSearchParams(pairs));
  }

  #say(message: string, button = ""): void {
    this.#message.textContent = message;
    this.#button.textContent = button;
    this.#button.hidden = button === "";
    this.#bar.hidden = message === "" && button === "";
  }

  #configure(): void {
    const { fontFamily, fontSize, color, backgroundColor } = getComputedStyle(this);
    const colors = TERMINAL_THEMES[this.getAttribute("theme") === "light" ? "light" : "dark"];
    if (!this.isConnected) return;
    this.#view?.configure({
      fontFamily,
      fontSize: Number.parseFloat(fontSize),
      theme: { ...colors, foreground: color, background: backgroundColor },
    });
  }
}

if (globalThis.customElements && !customElements.get("tabvisor-vm")) customElements.define("tabvisor-vm", TabvisorElement);
