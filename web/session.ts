import { batch, signal } from "@preact/signals";
import { errorMessage } from "../src/base/errors.ts";
import { parseOptions } from "../src/config/options.ts";
import { checkShares } from "../src/devices/shares/options.ts";
import { type Halt, Machine, type MachineOptions, type MachineState, type Progress } from "../src/index.ts";
import { explain } from "./explain.ts";
import { layersOf, withKeptWrites } from "./kept-disks.ts";
import { DEFAULT_SHARES, machinePart, writeLink } from "./link.ts";
import { rememberFiles, waitingMachine } from "./local-files.ts";
import { noteLinkRuns } from "./network/ways-out.tsx";
import { stir } from "./pace.ts";
import { askToPersist } from "./persistence.tsx";
import { videoOf } from "./screen/default.ts";
import { trySync } from "./sync-guest.tsx";
import { namesLayer, wayAroundLayer } from "./ui/layer-dialog.tsx";
import { acceptsLosses, type Ending } from "./ui/losses.tsx";
import { changeQuery } from "./view.ts";
import { workAtRisk } from "./work-at-risk.ts";

declare global {
  interface Window {
    /** The running machine. */
    tabvisor: Machine | undefined;
  }
}

export interface Notice {
  text: string;
  kind: "info" | "error";
  button?: { label: string; run(): unknown };
  /** The notice is about the link that opened the page, and disappears when that link is replaced. */
  isOfLink?: boolean;
}

export type SessionStatus = MachineState | "loading" | "failed";

/**
 * Where a machine comes from, which decides how the page treats it.
 * - `user`: it goes into the link.
 * - `link`: the link already leads to it, and is rewritten only when the machine changes.
 * - `moved`: as `link`, but it has come from another tab with the user's work in it.
 * - `tour`: it never goes into the link, and holds no work of the user's.
 */
export type Origin = "user" | "link" | "moved" | "tour";

/** The options that make a machine report to the page, and let the page cancel its start. */
type Listeners = Pick<MachineOptions, "onProgress" | "onWarning" | "signal">;

const MAX_NOTICES = 3;
const INFO_SHOWN_MS = 5000;

/** Aborts a start because the user has asked for another machine. The user is not shown this error. */
export class Superseded extends Error {
  override readonly message = "another machine was started";
}

/** Finds what can be wrong with a machine without starting it, and fills in what the page gives every machine. */
async function checked(options: MachineOptions): Promise<MachineOptions> {
  const disks = await withKeptWrites(Array.isArray(options.disks) ? options.disks : []);
  const { boot } = parseOptions(options);
  return { ...options, disks, video: videoOf(options), shares: options.shares ?? ("guest" in boot ? DEFAULT_SHARES : []) };
}

function storedShares({ shares = [] }: MachineOptions): string[] {
  const names = checkShares(shares).map(({ source }) => (typeof source === "string" ? source : source.name));
  return names.filter((name) => !name.startsWith("mem:"));
}

/** Whether another machine has failed only because this one holds a folder or a layer, which it cannot lend. */
function isInTheWay({ config }: Machine, error: unknown): boolean {
  const message = errorMessage(error);
  if (message.includes("is using the folder")) return storedShares(config).some((name) => message.includes(`cannot open ${name}:`));
  return message.includes("in use") && layersOf(config).some((name) => namesLayer(message, name));
}

/** The page's one machine, through all its starts and stops. */
export class Session {
  readonly vm = signal<Machine>();
  /** The `config` of `vm`. While the page has no machine, these are the options of the one that it last tried to start. */
  readonly config = signal<MachineOptions>({});
  /** The options of a start that is under way, or that has failed since `vm` came. */
  readonly attempted = signal<MachineOptions>();
  readonly status = signal<SessionStatus>("loading");
  readonly halt = signal<Halt>();
  readonly progress = signal<Progress>();
  /** Why no machine could start. */
  readonly failure = signal<string>();
  readonly notices = signal<readonly Notice[]>([]);
  /** Whether the next visit would boot with no network. */
  readonly offlineReady = signal(false);
  readonly #origins = new WeakMap<Machine, Origin>();
  #shown: Machine | undefined;
  #aside: Machine | undefined;
  #starting: AbortController | undefined;
  #isReplacing = false;
  /** One machine takes another's place at a time. */
  #lastTurn: Promise<unknown> = Promise.resolve();
  #tryAgain: (() => Promise<unknown>) | undefined;

  constructor() {
    for (const state of [this.vm, this.status, this.progress, this.notices]) state.subscribe(stir);
  }

  /** Changes whenever a machine is asked for. */
  get starts(): unknown {
    return this.#starting;
  }

  /** Resolves when the machines that have been asked for so far have started, or have failed to. */
  get settled(): Promise<unknown> {
    return this.#lastTurn;
  }

  /** The machines that may hold the user's work: the one that is shown, and the one that waits for a tour to end. */
  get ownMachines(): Machine[] {
    return [this.vm.value, this.#aside].filter((vm) => vm !== undefined).filter((vm) => this.#origins.get(vm) !== "tour");
  }

  /** Resolves to the page's machine once that has loaded, or to undefined if there is none that can be changed. */
  async usableMachine(): Promise<Machine | undefined> {
    await new Promise<void>((resolve) => {
      const stop = this.status.subscribe((status) => status !== "loading" && queueMicrotask(() => (stop(), resolve())));
    });
    return this.status.value === "stopped" ? undefined : this.vm.value;
  }

  /** Names each thing that would be lost if this machine ended now. */
  async workIn(vm: Machine, spared?: number): Promise<string[]> {
    const origin = this.#origins.get(vm);
    return origin === "tour" ? [] : workAtRisk(vm, { isUsed: vm.hasInput || origin === "moved", spared });
  }

  /** Resolves to whether the present machine may end. If that would lose any work, the user is told which, and decides. */
  async mayEnd(ending: Ending): Promise<boolean> {
    const vm = this.vm.value;
    return acceptsLosses(ending, vm ? await this.workIn(vm, ending.spared) : []);
  }

  /** Starts a machine that the user asks for, once it has been checked and they agree to end the present one. */
  async replace(options: MachineOptions, ending: Ending): Promise<Machine | undefined> {
    const ready = await checked(options);
    return (await this.mayEnd(ending)) ? this.start(ready) : undefined;
  }

  /** Starts a machine in place of the present one, without asking. If it does not start, this rejects and the present one goes on. */
  start(options: MachineOptions, origin: Origin = "user"): Promise<Machine> {
    return this.takeOver(origin, async (listeners) => {
      this.attempted.value = options;
      if (!this.vm.value) this.config.value = options;
      for (let tried = await checked(options); ;) {
        try {
          return await Machine.start({ ...tried, ...listeners });
        } catch (error) {
          const present = this.vm.value;
          const isOwnFault = present?.state !== "stopped" && present && isInTheWay(present, error);
          const other = isOwnFault ? undefined : await wayAroundLayer(tried, error);
          if (!other) throw error;
          tried = other;
        }
      }
    });
  }

  /** As `start`, for a machine that `make` restores or receives. The present one is paused meanwhile, and lends it its files. */
  takeOver(origin: Origin, make: (listeners: Listeners) => Promise<Machine>): Promise<Machine> {
    this.cancelStart();
    const { signal } = (this.#starting = new AbortController());
    const onProgress = (progress: Progress): void => void (this.progress.value = progress);
    const onWarning = (message: string): void => this.notify(explain(message), "error");
    const turn = this.#lastTurn.then(async () => {
      signal.throwIfAborted();
      this.#showReplacing(true);
      try {
        const vm = await this.#succeed(() => make({ onProgress, onWarning, signal }));
        this.#origins.set(vm, origin);
        this.#follow(vm);
        await this.#show(vm);
        if (origin === "user") this.#writeLink();
        this.noteStored(vm.config);
        return vm;
      } catch (error) {
        if (!signal.aborted && !this.vm.value) this.fail(explain(error), () => this.takeOver(origin, make));
        throw error;
      } finally {
        this.#showReplacing(false);
      }
    });
    this.#lastTurn = turn.catch(() => undefined);
    return turn;
  }

  cancelStart(): void {
    this.#starting?.abort(new Superseded());
  }

  /** Starts a machine that has been stopped afresh, or tries a start that has failed once more. */
  startAgain(): Promise<unknown> {
    const vm = this.vm.value;
    return vm || !this.#tryAgain
      ? this.start(this.config.value, (vm && this.#origins.get(vm)) === "tour" ? "tour" : "link")
      : this.#tryAgain();
  }

  /** Pauses the machine and takes it off the page. The returned function brings it back, in place of whichever machine is shown then. */
  async setAside(): Promise<(() => Promise<void>) | undefined> {
    await this.#lastTurn;
    const vm = this.vm.value;
    if (!vm || vm.state === "stopped") return undefined;
    const wasRunning = vm.state === "running";
    const link = machinePart(location.search);
    this.#aside = vm;
    this.#shown = undefined;
    this.#update();
    if (wasRunning) await this.attempt(() => vm.pause().catch((error: unknown) => (vm.halt ? undefined : Promise.reject(error))));
    return async () => {
      this.cancelStart();
      await this.#lastTurn;
      this.#aside = undefined;
      await this.#show(vm);
      if (link !== machinePart(location.search)) this.#writeLink();
      if (wasRunning && !vm.halt) await vm.resume();
    };
  }

  /** Asks for persistent storage if a machine with these options stores anything, or if none are given. */
  noteStored(options?: MachineOptions): void {
    const isOpfs = (share: string): boolean => share.startsWith("opfs:");
    if (options && layersOf(options).length === 0 && options.nvram === undefined && !storedShares(options).some(isOpfs)) return;
    void askToPersist().then((answer) => answer && this.notify(answer));
  }

  fail(failure: string, tryAgain?: () => Promise<unknown>): void {
    this.#tryAgain = tryAgain;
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
      if (!(error instanceof Superseded) && explain(error) !== this.failure.value) this.notify(explain(error), "error");
    }
  }

  /** Shows a notice. Information disappears by itself, and an error stays until the user dismisses it. */
  notify(text: string, kind: Notice["kind"] = "info", more?: Pick<Notice, "button" | "isOfLink">): void {
    const notice = { text, kind, ...more };
    this.notices.value = [...this.notices.value.filter((other) => other.text !== text), notice].slice(-MAX_NOTICES);
    if (kind === "info") setTimeout(() => this.dismiss(notice), INFO_SHOWN_MS);
  }

  dismiss(notice: Notice): void {
    this.notices.value = this.notices.value.filter((other) => other !== notice);
  }

  async #succeed(make: () => Promise<Machine>): Promise<Machine> {
    const present = this.vm.value;
    if (!present || present.state === "stopped") return make();
    const hasFiles = layersOf(present.config).length > 0 || storedShares(present.config).length > 0;
    if (hasFiles) await trySync(present);
    // A crashed machine holds on to its files until its power is cut.
    if (hasFiles && present.state === "crashed") await this.attempt(() => present.powerOff());
    return present.makeWayFor(make).catch(async (error: unknown) => {
      if (!isInTheWay(present, error)) throw error;
      await this.attempt(() => present.stop());
      return make();
    });
  }

  #follow(vm: Machine): void {
    vm.onStateChange(() => this.#update());
    vm.onConfigChange(() => {
      if (this.#shown !== vm) return;
      this.#update();
      if (this.#origins.get(vm) !== "tour") this.#writeLink();
      this.noteStored(vm.config);
    });
    vm.console.onData(stir);
    // A browser does not freeze a background tab that holds a lock.
    void navigator.locks?.request(`tabvisor ${crypto.randomUUID()}`, () => stopped(vm)).catch(() => undefined);
  }

  /** Puts a machine on the page, and stops the one that was there. */
  async #show(vm: Machine): Promise<void> {
    const before = this.vm.value;
    // A machine that had already stopped has reported any loss.
    const stopping = before?.halt?.reason === "failure" && before.state === "stopped" ? undefined : this.attempt(() => before?.stop());
    this.#shown = vm;
    this.#isReplacing = false;
    batch(() => {
      this.attempted.value = undefined;
      this.#update();
    });
    await stopping;
  }

  #showReplacing(isReplacing: boolean): void {
    this.#isReplacing = isReplacing;
    this.progress.value = undefined;
    if (isReplacing) this.failure.value = undefined;
    this.#update();
  }

  /** Reads all that the page shows of its machine from that machine. */
  #update(): void {
    const vm = (window.tabvisor = this.#shown);
    batch(() => {
      this.vm.value = vm;
      this.halt.value = vm?.halt;
      this.status.value = this.#isReplacing ? "loading" : (vm?.state ?? (this.failure.value ? "failed" : "loading"));
      if (!vm) return;
      this.failure.value = undefined;
      this.config.value = vm.config;
      rememberFiles(vm.config);
    });
  }

  #writeLink(): void {
    waitingMachine.value = undefined;
    this.notices.value = this.notices.value.filter(({ isOfLink }) => !isOfLink);
    changeQuery((query) => writeLink(query, this.config.value, new URL(".", location.href).href));
    noteLinkRuns();
  }
}

function stopped(vm: Machine): Promise<void> {
  return new Promise((resolve) => vm.onStateChange((state) => state === "stopped" && resolve()));
}

export const session = new Session();
