// A machine's life as its owner's thread sees it: its workers, its state, and its end. `Machine` and the devices' APIs are built on it.

import type { Remote } from "comlink";
import { host } from "#host";
import { callUser, printFailure } from "../base/callbacks.ts";
import { ConfigError, errorMessage } from "../base/errors.ts";
import { type Halt, HaltError, type MachineState, type Panic } from "../base/halt.ts";
import { DEVICES } from "../config/devices.ts";
import type { OwnerSettings } from "../config/options.ts";
import type { DeviceModule, Owner, OwnerPart } from "../devices/module.ts";
import type { MachineFacts } from "../vmm/protocol.ts";
import { dumpAfterTimeout } from "./debugging.ts";
import { FileLoader, readBuiltFile, readWholeFile } from "./file-loader.ts";
import { guestLibrary } from "./guest-library.ts";
import { windDown } from "./wind-down.ts";
import { Workers } from "./workers.ts";

export class Lifecycle {
  readonly workers: Workers;
  /** Reads the files of the start, and reports its progress. */
  readonly loader: FileLoader;
  /** Each device's part, by the device's name. */
  readonly parts: Readonly<Record<string, OwnerPart | undefined>>;
  state: MachineState = "running";
  halt: Halt | undefined;
  lastPanic: Panic | undefined;
  /** Whether the user has given the machine any input. */
  hasInput = false;
  readonly #settings: OwnerSettings;
  readonly #listeners = new Set<(state: MachineState) => void>();
  readonly #configListeners = new Set<(facts: MachineFacts) => void>();
  readonly #loading = new AbortController();
  #handOut!: () => void;
  /** The guest's first output and its halt wait for this, so that the caller of `start` has time to add listeners. */
  readonly #handedOut = new Promise<void>((resolve) => (this.#handOut = resolve));
  /** Known once the machine has started. */
  #facts: MachineFacts | undefined;
  #timeout: ReturnType<typeof setTimeout> | undefined;
  #stopping: Promise<void> | undefined;
  /** Why the machine is being stopped. The guest may still be writing out its cache. */
  #ending: Halt | undefined;
  #onGuestEnd: (() => void) | undefined;
  #copies = 0;
  /** Set once a migration has handed the machine over. */
  #moved: Halt | undefined;

  /** The workers start at once, and load their code while the machine's files are being read. */
  constructor(settings: OwnerSettings) {
    const { onProgress } = settings;
    const progressFailed = (error: unknown): void => (this.#facts ? printFailure("onProgress")(error) : this.#loading.abort(error));
    this.#settings = settings;
    this.loader = new FileLoader(
      { onProgress: onProgress && ((progress) => void callUser(() => onProgress(progress), progressFailed)) },
      this.#loading.signal,
    );
    this.parts = Object.fromEntries(DEVICES.map((module) => [module.name, module.part?.(this.ownerFor(module))]));
    this.workers = new Workers(
      {
        ...guestLibrary(this.loader, new FileLoader({}, this.#loading.signal)),
        parts: this.parts,
        changed: (state, halt) => this.#changed(state, halt),
        reconfigured: async (facts) => this.#configListeners.forEach((listener) => listener(facts)),
        restoredCrashed: async (halt) => this.#change("crashed", halt),
        panicked: async (panic) => {
          this.lastPanic = panic;
          this.#warn(`${panic.message} (the machine goes on)`);
        },
        warning: async (message) => this.#warn(message),
        restarted: async () => {
          this.#onGuestEnd?.();
          for (const part of Object.values(this.parts)) part?.restarted?.();
        },
      },
      (halt) => this.#abandon(halt),
    );
  }

  /** What a device's API and its part may use. */
  ownerFor<Instance>({ name, missing }: Pick<DeviceModule<Instance>, "name" | "code" | "missing">): Owner<Instance> {
    const read = { halt: () => this.halt, ending: () => this.#ending, facts: () => this.#facts };
    return {
      call: async <Result>(action: (device: Remote<Instance>) => Result): Promise<Awaited<Result>> => {
        if (this.#facts?.devices.includes(name) === false) throw new ConfigError(missing ?? `the machine lacks the device ${name}`);
        return await this.workers.call((vmm) => action((vmm.devices as unknown as Record<string, Remote<Instance>>)[name]!));
      },
      get halt() {
        return read.halt();
      },
      get ending() {
        return read.ending();
      },
      get hasBuiltGuest() {
        return read.facts()?.hasBuiltGuest ?? false;
      },
      pciDevices: this.#settings.pci ?? [],
      waitForHalt: () => this.waitForHalt(),
      noteInput: () => void (this.hasInput = true),
      handedOut: this.#handedOut,
      readFile: readWholeFile,
      readBuiltFile,
      startParavisor: (port, onDeath, module) => this.workers.start("paravisor", port, onDeath, module),
    };
  }

  /** Runs `build`, which has the VMM make the machine. If that fails or is cancelled, the workers are freed before this rejects. */
  async start(build: () => Promise<MachineFacts>): Promise<MachineFacts> {
    const { timeout, signal } = this.#settings;
    if (timeout !== undefined) {
      const message = `the time limit of ${timeout} ${timeout === 1 ? "second" : "seconds"} has passed`;
      this.#timeout = setTimeout(() => this.#abandon({ reason: "timeout", message }, true), timeout * 1000);
      host.unref(this.#timeout);
    }
    const abort = (): void => this.#abandon({ reason: "stop", message: "the start was cancelled" });
    signal?.addEventListener("abort", abort);
    try {
      const facts = await build();
      this.#loading.signal.throwIfAborted();
      this.#facts = facts;
      // The ping's reply comes in a later turn of the event loop. A timer would do that too, but a background tab delays timers.
      this.workers.ping().then(this.#handOut, this.#handOut);
      return facts;
    } catch (error) {
      this.#handOut();
      const cause: unknown = signal?.aborted ? signal.reason : (this.#loading.signal.reason ?? error);
      await this.stop().catch(() => undefined);
      throw cause;
    } finally {
      signal?.removeEventListener("abort", abort);
    }
  }

  onStateChange(listener: (state: MachineState) => void): () => void {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  onReconfigure(listener: (facts: MachineFacts) => void): void {
    this.#configListeners.add(listener);
  }

  waitForHalt(): Promise<Halt> {
    return new Promise((resolve) => {
      if (this.halt) return resolve(this.halt);
      const stopListening = this.onStateChange(() => {
        if (!this.halt) return;
        stopListening();
        resolve(this.halt);
      });
    });
  }

  /** Refuses what would disturb a guest that is writing out its cache before a stop. */
  async unlessEnding<Result>(action: () => Promise<Result>): Promise<Result> {
    if (this.#ending) throw new HaltError(await this.waitForHalt());
    return action();
  }

  /** Runs a save or a migration. A machine that has moved away is stopped by the time that this ends. */
  async copy<Result>(action: () => Promise<Result>): Promise<Result> {
    this.#copies++;
    try {
      return await this.unlessEnding(action);
    } finally {
      this.#copies--;
      if (this.#moved) await this.#stop(this.#moved).catch(() => undefined);
    }
  }

  stop(sync = false): Promise<void> {
    return this.#stop({ reason: "stop", message: "the machine has been stopped" }, sync);
  }

  async #changed(state: MachineState, halt: Halt | undefined): Promise<void> {
    if (halt) {
      this.#onGuestEnd?.();
      await this.#handedOut;
    }
    if (state === "stopped") this.#moved = halt;
    else if (!this.#stopping) this.#change(state, halt);
  }

  #change(state: MachineState, halt: Halt | undefined): void {
    this.state = state;
    this.halt = halt;
    const error = halt && new HaltError(halt);
    for (const part of Object.values(this.parts)) part?.changed?.(error);
    this.workers.setActive(!halt);
    for (const listener of this.#listeners) void callUser(() => listener(state), printFailure("onStateChange"));
  }

  /** Stops the machine and ignores any failure, since no caller is waiting. The user finds the cause in `halt`. */
  #abandon(halt: Halt, sync = false): void {
    this.#stop(halt, sync).catch(() => undefined);
  }

  #stop(halt: Halt, sync = false): Promise<void> {
    // Once a worker has died, there is no point in waiting for the guest to sync.
    if (halt.reason === "failure") this.#onGuestEnd?.();
    this.#stopping ??= this.#free(halt, sync);
    return this.#stopping;
  }

  async #letGuestSync(reason: HaltError): Promise<void> {
    const ended = new Promise<void>((resolve) => (this.#onGuestEnd = resolve));
    if (await windDown(this, ended, reason)) return;
    this.#warn("the guest has not synced its disks in time, so what it had only in its cache is lost");
  }

  #warn(message: string): void {
    const { onWarning } = this.#settings;
    if (onWarning) void callUser(() => onWarning(message), printFailure("onWarning"));
    else console.warn(`tabvisor: ${message}`);
  }

  async #free(halt: Halt, sync: boolean): Promise<void> {
    clearTimeout(this.#timeout);
    this.#ending = halt;
    const reason = new HaltError(halt);
    if (halt.reason === "timeout" && this.#facts?.settings.dump && !this.halt) await dumpAfterTimeout(this.workers);
    // A guest that is being copied is held still, and must not change the disks that its copy counts on.
    if (sync && this.#facts && !this.halt && this.#copies === 0) await this.#letGuestSync(reason);
    this.#loading.abort(reason);
    // The first cause is the one that a caller wants to know.
    let cause = this.halt ?? halt;
    try {
      await this.workers.close(reason);
    } catch (error) {
      cause = { reason: "failure", message: errorMessage(error) };
      throw error;
    } finally {
      await this.workers.terminate(reason);
      this.#change("stopped", cause);
    }
  }
}
