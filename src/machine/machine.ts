import { host } from "#host";
import { ConfigError, errorMessage } from "../base/errors.ts";
import type { InspectNode, Json, QueryOptions, Scalar } from "../base/inspect.ts";
import type { GuestHealth } from "../devices/integration/heartbeat.ts";
import { remoteVolume } from "../volume/remote.ts";
import type { Volume } from "../volume/volume.ts";
import { callUser, printFailure } from "../base/callbacks.ts";
import { type MachineConsole, SerialConsole } from "../devices/serial/console.ts";
import { MachineDisks } from "../devices/storage/api.ts";
import { HaltError } from "../base/halt.ts";
import { ExecClient, type ExecOptions, type ExecResult } from "../devices/agent/client.ts";
import type { CommandLine, GuestProcess, SpawnOptions } from "../devices/agent/command.ts";
import type { FileInput } from "../disk/input.ts";
import { type KeyValuePairs, keyValuePairs } from "../devices/integration/api.ts";
import type { FileRules } from "../vmm/file-rules.ts";
import { fileRulesOf } from "./inputs.ts";
import { Inspection } from "./inspection.ts";
import { loadMachine, restoreFiles } from "./load.ts";
import { type MachineConfig, type MachineOptions, parseOptions } from "../config/options.ts";
import type { Halt, MachineState, RestoredOwner, SerialName } from "../vmm/protocol.ts";
import { type ServiceOptions, serviceParavisor, type ServiceResult } from "../devices/paravisor/api.ts";
import { migrateMachine, saveMachine, saveMachineTo } from "./transfers.ts";
import {
  checkPort,
  type MigrateOptions,
  type MigrationResult,
  type ParsedRestore,
  parseRestoreOptions,
  type ReceiveOptions,
  type RestoreOptions,
  type RestoreSource,
  snapshotSource,
} from "../config/restore-options.ts";
import { restoreOwner, saveOwner } from "../vmm/snapshot/owner.ts";
import { type MachineTrace, machineTrace } from "./tracing.ts";
import { type MachineNvram, machineNvram } from "../devices/uefi/api.ts";
import { windDown } from "./wind-down.ts";
import { Workers } from "./workers.ts";

export interface StopOptions {
  /** First gives the guest a moment to write out its cache, as a timeout does. */
  sync?: boolean;
}

/** @internal What the command line knows of a run before it starts. */
interface Plan {
  /** Files that it will write later. One that could not be written then refuses the machine now. */
  outputs?: readonly string[];
}

/** A Hyper-V Generation 2 virtual machine. */
export class Machine {
  readonly disks: MachineDisks;
  readonly trace: MachineTrace;
  readonly #config: MachineConfig;
  readonly #workers: Workers;
  readonly #inspection: Inspection;
  readonly #console: SerialConsole;
  readonly #agent = new ExecClient((bytes) => this.#write("com2", bytes));
  readonly #listeners = new Set<(state: MachineState) => void>();
  readonly #loading = new AbortController();
  readonly #files: ReturnType<typeof restoreFiles>;
  readonly #restartWaiters: (() => void)[] = [];
  #started = false;
  #handOut!: () => void;
  /** The guest's first output and its end wait for this, so that whoever started it has had the time to listen. */
  readonly #handedOut = new Promise<void>((resolve) => (this.#handOut = resolve));
  #shares: Record<string, Volume> | undefined;
  #state: MachineState = "running";
  #halt: Halt | undefined;
  #timeout: ReturnType<typeof setTimeout> | undefined;
  #stopping: Promise<void> | undefined;
  /** Why the machine is being stopped. The guest may still be writing out its cache. */
  #ending: Halt | undefined;
  #onGuestEnd: (() => void) | undefined;
  #copies = 0;
  /** Set once a migration has handed the machine over. */
  #moved: Halt | undefined;

  /** Resolves when the guest has begun to boot. A bad option or file rejects with a `ConfigError`. */
  static async start(options: MachineOptions = {}, /** @internal */ plan: Plan = {}): Promise<Machine> {
    const config = parseOptions(options);
    return Machine.#launch(config, fileRulesOf(config, plan.outputs), async (machine) =>
      machine.#workers.create(await loadMachine(config, machine.#loading.signal)),
    );
  }

  /** Starts a copy of the machine that saved the snapshot. One that cannot be honoured rejects with a `ConfigError`. */
  static async restore(snapshot: FileInput, options: RestoreOptions = {}, /** @internal */ plan: Plan = {}): Promise<Machine> {
    const parsed = parseRestoreOptions(options);
    return Machine.#launchSaved(snapshotSource(snapshot, parsed.lazy), parsed, plan);
  }

  /** Takes over the machine whose `migrate` has the other end of the port. Resolves when it runs here. */
  static async receive(port: MessagePort, options: ReceiveOptions = {}): Promise<Machine> {
    checkPort(port);
    // The source waits on the port, so it must hear of a failure that comes before the port has been handed on.
    const launch = async (): Promise<Machine> => Machine.#launchSaved({ port }, parseRestoreOptions(options));
    return launch().finally(() => port.close());
  }

  static #launchSaved(source: RestoreSource, { config, restore }: ParsedRestore, plan: Plan = {}): Promise<Machine> {
    return Machine.#launch(config, fileRulesOf(config, plan.outputs, source), (machine) =>
      machine.#workers.restore(source, machine.#files.processor().then((cpuWasm) => ({ ...restore, cpuWasm }))),
    );
  }

  static async #launch(config: MachineConfig, rules: FileRules, build: (machine: Machine) => Promise<void>): Promise<Machine> {
    const missing = host.missingFeatures();
    if (missing.length > 0) throw new Error(missing.join(" "));
    config.signal?.throwIfAborted();
    const machine = new Machine(config);
    machine.#workers.setFileRules(rules);
    await machine.#boot(() => build(machine));
    return machine;
  }

  private constructor(config: MachineConfig) {
    this.#config = config;
    const { onProgress } = config;
    const progressFailed = (error: unknown): void => (this.#started ? printFailure("onProgress")(error) : this.#loading.abort(error));
    config.onProgress &&= (progress) => void callUser(() => onProgress?.(progress), progressFailed);
    this.#files = restoreFiles(config, this.#loading.signal);
    this.#console = new SerialConsole({
      write: (bytes) => this.#write("com1", bytes),
      resize: (columns, rows) => this.#agent.resize(columns, rows),
    });
    this.#workers = new Workers(
      {
        output: async (port, bytes) => {
          if (port === "com2") return this.#agent.receive(bytes);
          await this.#handedOut;
          return this.#console.receive(bytes);
        },
        changed: async (state, halt) => {
          if (halt) this.#onGuestEnd?.();
          if (halt) await this.#handedOut;
          if (state === "stopped") this.#moved = halt;
          else if (!this.#stopping) this.#change(state, halt);
        },
        warning: async (message) => this.#warn(message),
        restarted: async () => {
          this.#onGuestEnd?.();
          this.#agent.reset(this.#ending && new HaltError(this.#ending));
          for (const wake of this.#restartWaiters.splice(0)) wake();
        },
        runParavisor: (id, port, build) => this.#workers.runParavisor(id, port, build),
        endParavisor: (id) => this.#workers.endParavisor(id),
        ...this.#files.guests,
        holdOwner: () => this.#hold(),
        releaseOwner: async () => this.#agent.setHeld(false),
        restoreOwner: async (restored) => this.#restored(restored),
      },
      (halt) => this.#abandon(halt),
    );
    this.disks = new MachineDisks(this.#workers);
    this.trace = machineTrace(this.#workers);
    const machine = (): InspectNode => ({ state: this.#state, halt: this.#halt && { ...this.#halt }, cpu: config.cpu });
    this.#inspection = new Inspection({ machine, exec: this.#agent }, this.#workers);
  }

  get state(): MachineState {
    return this.#state;
  }

  /** Why the guest has ended, or undefined while it is running or paused. */
  get halt(): Halt | undefined {
    return this.#halt;
  }

  get console(): MachineConsole {
    return this.#console;
  }

  /** Returns a function that stops listening. */
  onStateChange(listener: (state: MachineState) => void): () => void {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  /** Resolves when the guest powers off or crashes, or the machine stops. A reboot is none of these. */
  waitForHalt(): Promise<Halt> {
    return new Promise((resolve) => {
      if (this.#halt) return resolve(this.#halt);
      const stopListening = this.onStateChange(() => {
        if (!this.#halt) return;
        stopListening();
        resolve(this.#halt);
      });
    });
  }

  /** Runs a command in a built guest, as root. It waits for the guest to boot. */
  async exec(command: CommandLine, options?: ExecOptions): Promise<ExecResult> {
    return this.#reachAgent()
      .exec(command, options)
      .catch(async (error: unknown) => {
        // The caller may end the process as soon as it hears, so it hears when the disks are safe.
        if (this.#ending && error instanceof HaltError) throw new HaltError(await this.waitForHalt());
        throw error;
      });
  }

  /** Starts a command in a built guest, with its input and output as streams of bytes. */
  spawn(command: CommandLine, options?: SpawnOptions): GuestProcess {
    return this.#reachAgent().spawn(command, options);
  }

  /** The machine's insides at `path` ("vmbus/channels"), as plain JSON. No path gives the whole tree. */
  inspect(path = "", options: QueryOptions = {}): Promise<Json> {
    return this.#inspection.query(path, options);
  }

  /** Changes a mutable field of the inspect tree, such as "log/level", and gives its new value. */
  update(path: string, value: Scalar): Promise<Scalar> {
    return this.#inspection.update(path, value);
  }

  /** Stops the processor and the guest's clocks. */
  pause(): Promise<void> {
    return this.#unlessEnding(() => this.#workers.call((vmm) => vmm.pause()));
  }

  resume(): Promise<void> {
    return this.#workers.call((vmm) => vmm.resume());
  }

  /** Boots again, as the reset button does. Disks keep what was written to them. */
  reset(): Promise<void> {
    return this.#unlessEnding(() => this.#workers.call((vmm) => vmm.reset()));
  }

  /**
   * Asks the guest to shut down cleanly, through Hyper-V's shutdown service. Resolves when it has powered off.
   * The machine then no longer keeps Node from exiting.
   */
  async shutdown(): Promise<void> {
    if (this.#halt?.reason !== "power-off") {
      const halted = this.waitForHalt();
      await Promise.race([halted, this.#workers.call((vmm) => vmm.requestShutdown(false))]);
      const halt = await halted;
      if (halt.reason !== "power-off") throw new HaltError(halt);
    }
  }

  /** Asks the guest to restart cleanly. Resolves when it has begun to boot again. */
  async restart(): Promise<void> {
    const restarted = new Promise<void>((resolve) => this.#restartWaiters.push(resolve));
    const halted = this.waitForHalt().then((halt) => Promise.reject(new HaltError(halt)));
    await Promise.race([halted, this.#workers.call((vmm) => vmm.requestShutdown(true))]);
    await Promise.race([halted, restarted]);
  }

  /** Whether the guest's kernel answers Hyper-V's heartbeat. */
  health(): Promise<GuestHealth> {
    return this.#workers.call((vmm) => vmm.health());
  }

  get kvp(): KeyValuePairs {
    return keyValuePairs(this.#workers);
  }

  /** Its calls reject unless the machine has UEFI. */
  get nvram(): MachineNvram {
    return machineNvram(this.#workers);
  }

  /** The files of each share, by its tag. The guest sees a change within a second. */
  get shares(): Readonly<Record<string, Volume>> {
    return (this.#shares ??= Object.fromEntries(
      this.#config.shares.map(({ tag, readOnly }) => [
        tag,
        remoteVolume((call) => this.#workers.call((vmm) => vmm.callShare(tag, call)), readOnly),
      ]),
    ));
  }

  /** A snapshot of the whole machine. The guest is paused while it is taken, and then goes on. */
  save(): Promise<Blob> {
    return this.#copy(() => saveMachine(this.#workers));
  }

  /** As `save`, but straight to a file: a path in Node, a handle in a browser. A failure leaves the file as it was. */
  saveTo(file: string | URL | FileSystemFileHandle): Promise<void> {
    return this.#copy(() => saveMachineTo(this.#workers, file));
  }

  /**
   * Moves the running guest to the `Machine.receive` at the other end of the port, and stops this machine. If it
   * fails before the hand-over, the guest goes on here.
   */
  async migrate(port: MessagePort, options: MigrateOptions = {}): Promise<MigrationResult> {
    try {
      return await this.#copy(() => migrateMachine(this.#workers, port, options));
    } finally {
      if (this.#moved) await this.#stop(this.#moved).catch(() => undefined);
    }
  }

  /** Replaces the paravisor while the guest runs. If that fails, the old build goes on and this rejects with a `ServicingError`. */
  service(options: ServiceOptions = {}): Promise<ServiceResult> {
    return serviceParavisor(this.#workers, options);
  }

  /** Pulls the plug: flushes and closes the disks, and frees every worker. It rejects if any data did not reach its file. */
  stop({ sync = false }: StopOptions = {}): Promise<void> {
    return this.#stop({ reason: "stop", message: "the machine has been stopped" }, sync);
  }

  /** @internal Whether a disk or a share keeps what the guest writes. */
  async writesToFiles(): Promise<boolean> {
    return (await this.#workers.call((vmm) => vmm.writeStatus())).hasFiles;
  }

  async #unlessEnding<Result>(action: () => Promise<Result>): Promise<Result> {
    if (this.#ending) throw new HaltError(await this.waitForHalt());
    return action();
  }

  #copy<Result>(action: () => Promise<Result>): Promise<Result> {
    this.#copies++;
    return this.#unlessEnding(action).finally(() => this.#copies--);
  }

  async #boot(build: () => Promise<void>): Promise<void> {
    const { timeout, signal } = this.#config;
    if (timeout !== undefined) {
      const message = `the time limit of ${timeout} ${timeout === 1 ? "second" : "seconds"} has passed`;
      this.#timeout = setTimeout(() => this.#abandon({ reason: "timeout", message }, true), timeout * 1000);
      host.unref(this.#timeout);
    }
    const abort = (): void => this.#abandon({ reason: "stop", message: "the start was cancelled" });
    signal?.addEventListener("abort", abort);
    try {
      await build();
      this.#loading.signal.throwIfAborted();
      this.#started = true;
      // The answer comes in a later turn of the event loop, as a timer would, but at once in a background tab too.
      this.#workers.call((vmm) => vmm.health()).then(this.#handOut, this.#handOut);
    } catch (error) {
      this.#handOut();
      const cause: unknown = signal?.aborted ? signal.reason : (this.#loading.signal.reason ?? error);
      await this.stop().catch(() => undefined);
      throw cause;
    } finally {
      signal?.removeEventListener("abort", abort);
    }
  }

  async #hold(): Promise<Uint8Array> {
    this.#agent.setHeld(true);
    // Calls arrive in order, so by the end of this one the serial port has all that the client wrote.
    await this.#workers.call((vmm) => vmm.health());
    return saveOwner(this.#console, this.#agent);
  }

  #restored({ state, guest, shares, cpu, copy }: RestoredOwner): void {
    Object.assign(this.#config, { boot: guest ? { guest } : { kernel: "" }, shares, cpu } satisfies Partial<MachineConfig>);
    restoreOwner(this.#console, this.#agent, state);
    if (copy) this.#agent.reseed();
  }

  #reachAgent(): ExecClient {
    const halt = this.#halt ?? this.#ending;
    if (halt) throw new HaltError(halt);
    if ("guest" in this.#config.boot || this.#agent.inspect().connected) return this.#agent;
    throw new ConfigError("commands run only in a built guest: use the console to reach any other");
  }

  /** Input for a machine that has ended is dropped, as on a real line. */
  async #write(port: SerialName, bytes: Uint8Array): Promise<void> {
    await this.#workers
      .call((vmm) => vmm.write(port, bytes))
      .catch((error: unknown) => {
        if (!(error instanceof HaltError)) throw error;
      });
  }

  #change(state: MachineState, halt: Halt | undefined): void {
    this.#state = state;
    this.#halt = halt;
    const error = halt && new HaltError(halt);
    this.#console.setEnded(error);
    if (error) this.#agent.reset(error);
    this.#workers.setActive(!halt);
    for (const listener of this.#listeners) void callUser(() => listener(state), printFailure("onStateChange"));
  }

  /** Stops the machine when no caller is waiting to hear how that went. `halt` tells them. */
  #abandon(halt: Halt, sync = false): void {
    this.#stop(halt, sync).catch(() => undefined);
  }

  #stop(halt: Halt, sync = false): Promise<void> {
    // A worker that has died ends the guest's moment to sync.
    if (halt.reason === "failure") this.#onGuestEnd?.();
    this.#stopping ??= this.#free(halt, sync);
    return this.#stopping;
  }

  async #letGuestSync(reason: HaltError): Promise<void> {
    const ended = new Promise<void>((resolve) => (this.#onGuestEnd = resolve));
    if (await windDown({ workers: this.#workers, agent: this.#agent, ended }, reason)) return;
    this.#warn("the guest has not synced its disks in time, so what it had only in its cache is lost");
  }

  #warn(message: string): void {
    const { onWarning } = this.#config;
    if (onWarning) void callUser(() => onWarning(message), printFailure("onWarning"));
    else console.warn(`tabvisor: ${message}`);
  }

  async #free(halt: Halt, sync: boolean): Promise<void> {
    clearTimeout(this.#timeout);
    this.#ending = halt;
    const reason = new HaltError(halt);
    // A guest that is being copied is held still, and must not change the disks that its copy counts on.
    if (sync && this.#started && !this.#halt && this.#copies === 0) await this.#letGuestSync(reason);
    this.#loading.abort(reason);
    // The first cause is the one that a caller wants to know.
    let cause = this.#halt ?? halt;
    try {
      await this.#workers.close(reason);
    } catch (error) {
      cause = { reason: "failure", message: errorMessage(error) };
      throw error;
    } finally {
      await this.#workers.terminate(reason);
      this.#change("stopped", cause);
    }
  }
}
