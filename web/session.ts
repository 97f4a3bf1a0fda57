import { batch, signal } from "@preact/signals";
import { errorMessage } from "../src/base/errors.ts";
import { type Halt, Machine, type MachineOptions, type MachineState, type Progress, type ReceiveOptions } from "../src/index.ts";
import { parseOptions } from "../src/config/options.ts";
import { writeLink } from "./link.ts";
import { stir } from "./pace.ts";
import { changeQuery } from "./view.ts";

declare global {
  interface Window {
    /** The running machine. */
    tabvisor: Machine | undefined;
  }
}

export interface Notice {
  text: string;
  kind: "info" | "error";
}

export type SessionStatus = MachineState | "loading" | "failed";

/** A built guest always has a folder to drop files into. */
const DEFAULT_SHARES = ["mem:"];
const MAX_NOTICES = 3;
const INFO_SHOWN_MS = 5000;

/** Aborts a start because the user has asked for another machine. The user is not shown this error. */
class Superseded extends Error {
  override readonly message = "another machine was started";
}

/** The page's one machine, through all its starts and stops. */
export class Session {
  /** The options that `vm` was started with. The power button starts the next machine with them. */
  readonly options = signal<MachineOptions>({});
  readonly vm = signal<Machine>();
  readonly status = signal<SessionStatus>("loading");
  readonly halt = signal<Halt>();
  readonly progress = signal<Progress>();
  /** Why no machine could start. */
  readonly failure = signal<string>();
  readonly notices = signal<readonly Notice[]>([]);
  /** Whether the next visit would boot with no network. */
  readonly offlineReady = signal(false);
  /** The options that make a machine report to the page. */
  readonly listeners: Pick<MachineOptions, "onProgress" | "onWarning"> = {
    onProgress: (progress) => void (this.progress.value = progress),
    onWarning: (message) => this.notify(message, "error"),
  };
  #starting: AbortController | undefined;

  constructor() {
    for (const state of [this.vm, this.status, this.progress, this.notices]) state.subscribe(stir);
  }

  get hasStarted(): boolean {
    return this.#starting !== undefined;
  }

  /**
   * Starts a machine in place of the present one, and puts it in the page's link. The old machine stops first,
   * since the two may share disks. It rejects if the new one does not start.
   */
  async start(options: MachineOptions, { link = true } = {}): Promise<Machine> {
    const { boot } = parseOptions(options);
    const shares = options.shares ?? ("guest" in boot ? DEFAULT_SHARES : []);
    this.#starting?.abort(new Superseded());
    const { signal } = (this.#starting = new AbortController());
    await this.#release();
    signal.throwIfAborted();
    batch(() => {
      this.options.value = options;
      this.status.value = "loading";
      this.progress.value = undefined;
      this.failure.value = undefined;
    });
    try {
      const vm = await Machine.start({ ...options, shares, ...this.listeners, signal });
      if (link) changeQuery((query) => writeLink(query, options));
      await this.adopt(vm);
      return vm;
    } catch (error) {
      if (!signal.aborted) this.fail(errorMessage(error));
      throw error;
    }
  }

  /** Shows the machine that `make` restores or receives, or the reason why that failed. Use it only while the page has no machine. */
  async startSaved(make: (options: ReceiveOptions) => Promise<Machine>): Promise<void> {
    const { signal } = (this.#starting = new AbortController());
    try {
      await this.adopt(await make({ ...this.listeners, signal }));
    } catch (error) {
      if (!signal.aborted) this.fail(errorMessage(error));
      throw error;
    }
  }

  /** Shows a machine that was made elsewhere, as by a restore, and stops the present one. */
  async adopt(vm: Machine): Promise<void> {
    // This cancels a start that is under way. It does not affect a machine that has already started.
    this.#starting?.abort(new Superseded());
    const released = this.#release();
    window.tabvisor = vm;
    const show = (): void => {
      if (window.tabvisor !== vm) return;
      batch(() => {
        this.vm.value = vm;
        this.status.value = vm.state;
        this.halt.value = vm.halt;
        this.failure.value = undefined;
      });
    };
    vm.onStateChange(show);
    vm.console.onData(stir);
    show();
    // A browser does not freeze a background tab that holds a lock.
    void navigator.locks?.request(`tabvisor ${crypto.randomUUID()}`, () => stopped(vm)).catch(() => undefined);
    await released;
  }

  /** Pauses the machine and takes it off the page. The returned function brings it back, in place of whichever machine is shown then. */
  async setAside(): Promise<(() => Promise<void>) | undefined> {
    const vm = this.vm.value;
    const options = this.options.value;
    const status = this.status.value;
    if (!vm || status === "stopped") return undefined;
    this.#clear();
    if (status === "running") await this.attempt(() => vm.pause());
    return async () => {
      this.options.value = options;
      await this.adopt(vm);
      if (status === "running") await vm.resume();
    };
  }

  fail(failure: string): void {
    batch(() => {
      this.status.value = "failed";
      this.failure.value = failure;
    });
  }

  /** Runs what a user asked for, and tells them if it fails. */
  async attempt(action: () => unknown): Promise<void> {
    try {
      await action();
    } catch (error) {
      // The error of a failed start is already shown over the console.
      if (!(error instanceof Superseded) && errorMessage(error) !== this.failure.value) this.notify(errorMessage(error), "error");
    }
  }

  /** Shows a notice. Information disappears by itself, and an error stays until the user dismisses it. */
  notify(text: string, kind: Notice["kind"] = "info"): void {
    const notice = { text, kind };
    this.notices.value = [...this.notices.value.filter((other) => other.text !== text), notice].slice(-MAX_NOTICES);
    if (kind === "info") setTimeout(() => this.dismiss(notice), INFO_SHOWN_MS);
  }

  dismiss(notice: Notice): void {
    this.notices.value = this.notices.value.filter((other) => other !== notice);
  }

  async #release(): Promise<void> {
    const vm = this.vm.value;
    this.#clear();
    await this.attempt(() => vm?.stop());
  }

  #clear(): void {
    window.tabvisor = undefined;
    batch(() => {
      this.vm.value = undefined;
      this.halt.value = undefined;
      this.status.value = "loading";
      this.progress.value = undefined;
    });
  }
}

function stopped(vm: Machine): Promise<void> {
  return new Promise((resolve) => vm.onStateChange((state) => state === "stopped" && resolve()));
}

export const session = new Session();
