/* oxlint-disable typescript/no-unsafe-declaration-merging -- The constructor assigns the members that the devices declare. */
import { host } from "#host";
import "../base/dispose.ts";
import type { Halt, MachineState, Panic } from "../base/halt.ts";
import type { InspectNode, Json, QueryOptions, Scalar } from "../base/inspect.ts";
import { type DeviceApis, DEVICES } from "../config/devices.ts";
import { type BootChoice, type MachineOptions, type OwnerSettings, parseOptions, type Settings } from "../config/options.ts";
import { optionsOf } from "../config/present-options.ts";
import {
  type ParsedRestore,
  parseRestoreOptions,
  type ReceiveOptions,
  type RestoreOptions,
  snapshotSource,
} from "../config/restore-options.ts";
import type { FileInput } from "../disk/input.ts";
import type { MigrationResult } from "../vmm/snapshot/migrate.ts";
import type { MachineFacts, RestoreSource } from "../vmm/protocol.ts";
import { copyIn, type CopyOptions } from "./copy-in.ts";
import { dumpMachine, type MachineDebugger, machineDebugger } from "./debugging.ts";
import { fileRulesOf, type Plan, savedFileRules } from "./inputs.ts";
import { Inspection } from "./inspection.ts";
import { Lifecycle } from "./lifecycle.ts";
import { loadMachine, loadProcessor } from "./load.ts";
import { type MachineMemory, machineMemory } from "./memory.ts";
import { type MachineTrace, machineTrace } from "./tracing.ts";
import {
  checkPort,
  migrateMachine,
  type MigrateOptions,
  saveMachine,
  saveMachineTo,
  type SaveOptions,
  standAsideFor,
} from "./transfers.ts";

export interface StopOptions {
  /** If true, the guest first gets a moment to write out its cache, as it does after a timeout. */
  sync?: boolean;
}

/** The class below has the members that concern the whole machine. Each device adds its own, such as `console`, `exec` and `disks`. */
export interface Machine extends DeviceApis {}

/** A Hyper-V Generation 2 virtual machine. */
export class Machine {
  readonly trace: MachineTrace;
  readonly memory: MachineMemory;
  /** @internal */
  readonly debugger: MachineDebugger;
  readonly #life: Lifecycle;
  readonly #inspection: Inspection;
  /** `config` is made only when it is asked for, because that may copy a disk that was given as bytes. */
  #present: { boot: BootChoice; settings: Settings; config?: MachineOptions };

  /** Resolves when the guest has begun to boot. A bad option or file rejects with a `ConfigError`. */
  static async start(options: MachineOptions = {}, /** @internal */ plan: Plan = {}): Promise<Machine> {
    const config = parseOptions(options);
    // A build takes minutes, so it comes before the machine's time begins to count.
    if ("guest" in config.boot) await host.provideGuest?.(config.boot.guest, { keep: config.boot.keep, signal: config.owner.signal });
    const rules = fileRulesOf(config, plan);
    const build = async ({ workers, loader }: Lifecycle): Promise<MachineFacts> => workers.create(await loadMachine(config, loader), rules);
    return Machine.#launch(config.owner, build, config.boot);
  }

  /** Starts a copy of the machine that saved the snapshot. A snapshot that cannot be restored rejects with a `ConfigError`. */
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

  static #launchSaved(source: RestoreSource, { owner, choices }: ParsedRestore, plan: Plan = {}): Promise<Machine> {
    const rules = savedFileRules(source, plan);
    return Machine.#launch(owner, ({ workers, loader }) =>
      workers.restore(
        source,
        loadProcessor(loader).then((cpuWasm) => ({ cpuWasm, choices })),
        rules,
      ),
    );
  }

  static async #launch(settings: OwnerSettings, build: (life: Lifecycle) => Promise<MachineFacts>, boot?: BootChoice): Promise<Machine> {
    const missing = host.missingFeatures();
    if (missing.length > 0) throw new Error(missing.join(" "));
    settings.signal?.throwIfAborted();
    const life = new Lifecycle(settings);
    const facts = await life.start(() => build(life));
    return new Machine(life, facts, boot ?? facts.savedBoot!);
  }

  private constructor(life: Lifecycle, { settings }: MachineFacts, boot: BootChoice) {
    this.#life = life;
    this.#present = { boot, settings };
    life.onReconfigure((facts) => (this.#present = { boot, settings: facts.settings }));
    this.trace = machineTrace(life.workers);
    this.memory = machineMemory(life);
    this.debugger = machineDebugger(life.workers);
    const machine = (): InspectNode => ({ state: life.state, halt: life.halt && { ...life.halt }, cpu: settings.cpu });
    const nodes = Object.values(life.parts).map((part) => part?.nodes?.());
    this.#inspection = new Inspection(Object.assign({ machine }, ...nodes) as InspectNode, life.workers);
    for (const module of DEVICES) Object.assign(this, module.api?.(life.ownerFor(module), life.parts[module.name], settings));
  }

  /**
   * The machine as it is now, also after a restore or a change of its disks, as options that `Machine.start` accepts. Each change makes a
   * new object.
   */
  get config(): Readonly<MachineOptions> {
    return (this.#present.config ??= optionsOf(this.#present.boot, this.#present.settings));
  }

  get state(): MachineState {
    return this.#life.state;
  }

  /** Why the guest has ended, or undefined while it is running or paused. */
  get halt(): Halt | undefined {
    return this.#life.halt;
  }

  /** The latest panic that did not end the machine, because the guest entered a crash kernel or rebooted, or because of `onPanic`. */
  get lastPanic(): Panic | undefined {
    return this.#life.lastPanic;
  }

  /** Calls the listener after each change of `state`. Returns a function that stops listening. */
  onStateChange(listener: (state: MachineState) => void): () => void {
    return this.#life.onStateChange(listener);
  }

  /** Resolves when the guest powers off or crashes, or the machine stops. A reboot is none of these. */
  waitForHalt(): Promise<Halt> {
    return this.#life.waitForHalt();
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
    return this.#life.unlessEnding(() => this.#life.workers.call((vmm) => vmm.pause()));
  }

  resume(): Promise<void> {
    return this.#life.workers.call((vmm) => vmm.resume());
  }

  /** Boots again, as the reset button does. Disks keep what was written to them. */
  reset(): Promise<void> {
    return this.#life.unlessEnding(() => this.#life.workers.call((vmm) => vmm.reset()));
  }

  /** Cuts the power. The disks and shares stay, with all that the guest had synced, and `reset` boots again. */
  powerOff(): Promise<void> {
    return this.#life.unlessEnding(() => this.#life.workers.call((vmm) => vmm.powerOff()));
  }

  /** Takes a snapshot of the whole machine. The guest is paused meanwhile, and then goes on. */
  save(options: SaveOptions = {}): Promise<Blob> {
    return this.#life.copy(() => saveMachine(this.#life.workers, options));
  }

  /** As `save`, but straight to a file: a path in Node, a handle in a browser. A failure leaves the file as it was. */
  saveTo(file: string | URL | FileSystemFileHandle, options: SaveOptions = {}): Promise<void> {
    return this.#life.copy(() => saveMachineTo(this.#life.workers, file, options));
  }

  /** Copies bytes, a `Blob`, or the file at a path or a URL to an absolute path in the guest, and makes the folders that lead there. */
  copyIn(file: FileInput, path: string, options: CopyOptions = {}): Promise<void> {
    return this.#life.unlessEnding(() => copyIn(this.#life, this, file, path, options));
  }

  /**
   * Writes the guest's memory and registers as an ELF core, which `crash` and drgn open. The file is a path in Node, and a handle in a
   * browser. A failure leaves it as it was. Without a file, the result is the core.
   */
  dump(): Promise<Blob>;
  dump(file: string | URL | FileSystemFileHandle): Promise<void>;
  dump(file?: string | URL | FileSystemFileHandle): Promise<Blob | void> {
    return this.#life.unlessEnding(() => dumpMachine(this.#life.workers, file));
  }

  /** Sends the guest a non-maskable interrupt. */
  nmi(): Promise<void> {
    return this.#life.unlessEnding(() => this.debugger.call((core) => core.nmi()));
  }

  /**
   * Moves the running guest to the `Machine.receive` at the other end of the port, and stops this machine. If it
   * fails before the hand-over, the guest goes on here.
   */
  migrate(port: MessagePort, options: MigrateOptions = {}): Promise<MigrationResult> {
    return this.#life.copy(() => migrateMachine(this.#life.workers, port, options));
  }

  /** Pulls the plug: flushes and closes the disks, and frees every worker. It rejects if any data did not reach its file. */
  stop({ sync = false }: StopOptions = {}): Promise<void> {
    return this.#life.stop(sync);
  }

  /** Stops the machine at the end of the scope of an `await using`. Nobody has asked for a power cut, so the guest may sync first. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.stop({ sync: true });
  }

  /** @internal Calls the listener after each change of `config`. */
  onConfigChange(listener: () => void): void {
    this.#life.onReconfigure(listener);
  }

  /** @internal Whether the user has entered a line, run a command or changed a variable. Until then, the machine holds no work of theirs. */
  get hasInput(): boolean {
    return this.#life.hasInput;
  }

  /** @internal Lends this machine's files to the one that `start` makes. If that fails, this machine goes on. Otherwise, stop this one. */
  makeWayFor(start: () => Promise<Machine>): Promise<Machine> {
    return this.halt ? start() : this.#life.copy(() => standAsideFor(this.#life.workers, start));
  }

  /** @internal Whether a disk or a share keeps what the guest writes. */
  async writesToFiles(): Promise<boolean> {
    return (await this.#life.workers.call((vmm) => vmm.writeActivity())).hasFiles;
  }
}
