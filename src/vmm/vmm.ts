import { proxy, type Remote } from "comlink";
import { thread } from "#thread";
import { ConfigError, errorMessage } from "../base/errors.ts";
import type { Halt, MachineState } from "../base/halt.ts";
import { type InspectNode, type Json, queryAcross, type QueryOptions, type Scalar, updateAcross } from "../base/inspect.ts";
import { logger, threadLog } from "../base/log.ts";
import { threadTrace } from "../base/trace.ts";
import { Debugger } from "../debug/debugger.ts";
import type { GdbServer } from "../debug/gdb/server.ts";
import type { Device, MachineControls, WriteActivity } from "../devices/device.ts";
import type { Platform } from "../firmware/acpi/tables.ts";
import { diskOf } from "../guests/image/content.ts";
import type { PanicHandling } from "../hv/panic-watch.ts";
import { Partition, type Stop } from "../hv/partition.ts";
import type { ProcessorState } from "../hv/processor-state.ts";
import type { VpOptions } from "../hv/vp.ts";
import { machineLayout } from "../memory/layout.ts";
import { createMachineMemory } from "../memory/shared-memory.ts";
import { inspectUsage, resetUsage } from "../memory/usage.ts";
import { type Blueprint, bootFilesOf, framebufferOf } from "./blueprint.ts";
import { type Boot, prepareBoot } from "./boot.ts";
import { copyBuildBesideLayer } from "./builds/kept-root.ts";
import { Dumps } from "./dumps.ts";
import { factsOf } from "./facts.ts";
import { acpiNodes, Hardware, loadDevices, type LoadedDevice } from "./hardware.ts";
import { Logs } from "./logs.ts";
import type { MachineFacts, VmmEvents } from "./protocol.ts";
import type { Original } from "./snapshot/capture.ts";
import type { Proceeding } from "./snapshot/restore.ts";
import { Transfers } from "./snapshot/transfers.ts";

const log = logger("machine");

/** How long closing waits for a processor whose worker may have died. The disks are flushed regardless. */
const LAST_PAUSE_MS = 2000;

/** What the worker gives a new machine, besides its blueprint. */
export interface Surroundings {
  events: VmmEvents;
  /** The port to the first processor's worker. */
  processor: MessagePort;
  /** Runs in parallel with the rest of the build, which waits for it. */
  onMemory?(memory: WebAssembly.Memory): Promise<void>;
  /** Gives the payload of a kernel, if it has been unpacked ahead. */
  unpacked?(kernel: Uint8Array): Promise<Uint8Array | undefined>;
  /** Called when every file is open. It may still refuse the machine. */
  beforeRun?(): Promise<void>;
}

interface Parts {
  partition: Partition;
  devices: readonly LoadedDevice[];
  platform: Platform;
  boot: Boot | undefined;
}

async function processorsOf(count: number, { processor, events }: Surroundings): Promise<VpOptions[]> {
  const further = count > 1 ? await events.startProcessors(count - 1) : [];
  return [processor, ...further].map((port) => ({ port }));
}

async function prepareKernelOf(blueprint: Blueprint, platform: Platform, unpacked?: Surroundings["unpacked"]): Promise<Boot> {
  const files = await bootFilesOf(blueprint);
  return prepareBoot(files, blueprint.settings.cmdline ?? "", platform, await unpacked?.(files.kernel));
}

/**
 * Loads the devices' code and unpacks the kernel. The kernel is skipped if firmware boots the machine, or for a restored built guest, which
 * needs it only at a reboot.
 */
async function preparePlatform(
  blueprint: Blueprint,
  layout: Platform["layout"],
  smbios: Platform["smbios"],
  unpacked: Surroundings["unpacked"],
): Promise<Omit<Parts, "partition">> {
  const devices = await loadDevices(blueprint.devices);
  const platform = {
    layout,
    smbios,
    processorCount: blueprint.settings.cpus,
    framebuffer: framebufferOf(blueprint),
    devices: acpiNodes(devices, blueprint.settings, layout),
    tables: devices.flatMap(({ acpiTables }) => acpiTables?.() ?? []),
  };
  const needsKernel = !blueprint.devices.some(({ isFirmware }) => isFirmware) && (blueprint.origin === "start" || !blueprint.boot.guest);
  return { devices, platform, boot: needsKernel ? await prepareKernelOf(blueprint, platform, unpacked) : undefined };
}

/** A machine, as its VMM worker holds it. Changes of its state take turns, so no two ever overlap. */
export class Vmm implements Original {
  readonly trace = proxy(threadTrace);
  readonly transfers: Transfers = new Transfers(this);
  readonly dumps: Dumps = new Dumps(this, (message) => void this.#surroundings.events.warning(message));
  readonly logs: Logs = new Logs((message) => void this.#surroundings.events.warning(message));
  readonly debugger: Debugger;
  readonly blueprint: Blueprint;
  readonly partition: Partition;
  readonly hardware: Hardware;
  /** Present if the machine has the option `gdb`. */
  gdb: GdbServer | undefined;
  readonly #surroundings: Surroundings;
  readonly #platform: Platform;
  /** The kernel's loader. A restored built guest has none until it reboots, and a machine with firmware never has. */
  #kernel: Boot | undefined;
  #state: MachineState = "paused";
  #halt: Halt | undefined;
  #boots = 0;
  #built = false;
  /** Whether the guest has ended, or asked to, and the machine has yet to act on that. */
  #ending = false;
  /** The error of a flush that failed when the guest ended. `close` throws it again, in case the owner did not wait for the halt. */
  #loss: unknown;
  /** What a restore has left for the time when the guest runs. */
  #onRun: Proceeding["onRun"];
  #lastTurn: Promise<unknown> = Promise.resolve();

  /** Nothing is open yet. Call `powerOn` next, or restore the machine and call `proceed`. Call `close` in the end, even if that fails. */
  static async create(blueprint: Blueprint, surroundings: Surroundings): Promise<Vmm> {
    const { cpuWasm, settings } = blueprint;
    const { cpu, cpuModel, takeTurns } = settings;
    const layout = machineLayout(settings.memory, settings.maxMemory);
    threadTrace.enabled = settings.trace === true;
    const memory = createMachineMemory(layout, settings.cpus, framebufferOf(blueprint)?.memory, settings.nested);
    const onStop = (stop: Stop): void => vmm.#processorStopped(stop);
    const panics: PanicHandling = {
      policy: settings.onPanic ?? "auto",
      onReport: () => vmm.dumps.afterCrash(),
      onGoingOn: (panic) => void surroundings.events.panicked(panic),
    };
    // Compiling ahead gains nothing if this thread has to take a core from a processor for it.
    const precompile = settings.cpus < thread.cores ? thread.compiler : undefined;
    const [partition, parts] = await Promise.all([
      processorsOf(settings.cpus, surroundings).then((vps) =>
        Partition.create({ memory, cpuWasm, cpu, cpuModel, takeTurns, vps, precompile, onStop, panics }),
      ),
      preparePlatform(blueprint, layout, () => vmm.hardware.smbios(), surroundings.unpacked),
      surroundings.onMemory?.(memory),
    ]);
    partition.traceHypercalls(threadTrace);
    const vmm = new Vmm(blueprint, surroundings, { ...parts, partition });
    if (settings.gdb !== undefined) {
      const { GdbServer } = await import("../debug/gdb/server.ts");
      vmm.gdb = await GdbServer.open(vmm.debugger, settings.gdb, (message) => void surroundings.events.warning(message));
    }
    return vmm;
  }

  private constructor(blueprint: Blueprint, surroundings: Surroundings, { partition, devices, platform, boot }: Parts) {
    this.blueprint = blueprint;
    this.partition = partition;
    this.#surroundings = surroundings;
    this.#platform = platform;
    this.#kernel = boot;
    this.debugger = new Debugger(this);
    const shared = { options: blueprint.settings, origin: blueprint.origin, partition, machine: this.#controls() };
    this.hardware = new Hardware(devices, shared, surroundings.events.parts as Record<string, Remote<unknown>>);
  }

  /** The owner's thread calls the devices through this. */
  get devices(): Readonly<Record<string, Device>> {
    return this.hardware.devices;
  }

  facts(): MachineFacts {
    return factsOf(this.blueprint, this.hardware.all);
  }

  get halt(): Halt | undefined {
    return this.#halt;
  }

  get loadedText(): bigint | undefined {
    return this.#kernel?.text();
  }

  powerOn(): Promise<void> {
    return this.#inTurn(async () => {
      await this.hardware.inOrder("openFiles");
      await this.copyGuestBesideLayer();
      await this.#boot();
      await this.#surroundings.beforeRun?.();
      this.#built = true;
      await (this.blueprint.settings.paused ? this.#surroundings.events.changed("paused") : this.#run());
    });
  }

  /** Gives a kept root the files that it needs to boot after an upgrade. */
  async copyGuestBesideLayer(): Promise<void> {
    const { boot, settings } = this.blueprint;
    if (boot.guest) await copyBuildBesideLayer(settings.disks, boot.guest, this.#surroundings.events);
  }

  /** Lets a restored guest go on. */
  async proceed({ paused, crash, whenLoaded, onRun }: Proceeding): Promise<void> {
    await this.#surroundings.beforeRun?.();
    this.#built = true;
    this.transfers.whenLoaded = whenLoaded;
    for (const device of this.hardware.all) device.proceed?.();
    if (crash) return this.#stayCrashed(crash);
    this.#onRun = onRun;
    return paused || this.blueprint.settings.paused ? this.#surroundings.events.changed("paused") : this.resume();
  }

  pause(): Promise<void> {
    return this.#inTurn(async () => {
      this.#checkAlive("pause");
      await this.hardware.each("beforePause");
      await this.partition.pause();
      await this.#change("paused");
    });
  }

  async resume(): Promise<void> {
    await this.#inTurn(async () => {
      this.#checkAlive("resume");
      await this.#run();
    });
    const onRun = this.#onRun;
    this.#onRun = undefined;
    await onRun?.();
  }

  reset(stayPaused = false): Promise<void> {
    return this.#inTurn(async () => {
      if (this.#state === "stopped") this.#checkAlive("reset");
      await this.#reboot(stayPaused);
    });
  }

  powerOff(): Promise<void> {
    return this.#inTurn(async () => {
      if (this.#state === "stopped") this.#checkAlive("power off");
      if (this.#state === "off") return;
      this.#ending = true;
      try {
        await this.#end({ reason: "power-off", message: "the power has been cut" });
      } catch (error) {
        await this.#fail(error);
        throw error;
      }
    });
  }

  /** Keeps every debugger from stopping the guest again, so that it can write out its cache before the machine is freed. */
  endDebugging(): Promise<void> {
    this.gdb?.close();
    return this.debugger.setTraps([]);
  }

  async close(): Promise<void> {
    this.gdb?.close();
    this.transfers.close();
    const paused = this.#inTurn(() => this.partition.pause()).catch(() => undefined);
    await Promise.race([paused, new Promise((resolve) => setTimeout(resolve, LAST_PAUSE_MS))]);
    this.#state = "stopped";
    try {
      await this.hardware.each("reset");
    } finally {
      await this.hardware.each("close").finally(() => this.logs.close().catch((error: unknown) => void (this.#loss ??= error)));
    }
    if (this.#loss) throw this.#loss;
  }

  /** Whether the guest can write to files of the host's, and whether it is doing so. */
  writeActivity(): WriteActivity {
    const all = this.hardware.all.flatMap(({ writeActivity }) => writeActivity ?? []);
    const requests = all.reduce((sum, device) => sum + device.requests, 0);
    return { hasFiles: all.some(({ hasFiles }) => hasFiles), requests, busy: all.some(({ busy }) => busy) };
  }

  query(path: string, options: QueryOptions): Promise<Json> {
    return queryAcross(this, path, options);
  }

  update(path: string, value: Scalar): Promise<Scalar> {
    return updateAcross(this, path, value);
  }

  inspect() {
    return {
      boot: () => ({ count: this.#boots, ...this.#kernel?.inspect() }),
      memory: () => ({ ...this.#platform.layout.inspect(), usage: () => inspectUsage(this.partition.memory.shared) }),
      partition: this.partition,
      ...this.devices,
      debugger: this.debugger,
      gdb: this.gdb,
      trace: threadTrace,
      log: threadLog,
    } satisfies InspectNode;
  }

  whilePaused<T>(action: (wasPaused: boolean) => Promise<T>, { orCrashed = false } = {}): Promise<T> {
    return this.#inTurn(async () => {
      if (orCrashed && this.#state === "crashed") return action(false);
      this.#checkAlive("copy");
      await this.hardware.each("beforePause");
      await this.partition.pause();
      if (this.#ending) throw new ConfigError("cannot copy the machine: its guest has just ended or reset");
      this.#setRunning(false);
      try {
        return await action(this.#state === "paused");
      } finally {
        this.#setRunning(this.#state === "running");
        if (this.#state === "running") await this.#run();
      }
    });
  }

  retire(): void {
    this.#ending = true;
    void this.#change("stopped", { reason: "stop", message: "the machine has moved" });
  }

  #controls(): MachineControls {
    const halt = (): Halt | undefined => this.#halt;
    const isPaused = (): boolean => this.#state === "paused";
    return {
      get halt() {
        return halt();
      },
      get isPaused() {
        return isPaused();
      },
      hasBuiltGuest: this.blueprint.boot.guest !== undefined,
      modulesDisk: this.blueprint.boot.own && diskOf(this.blueprint.boot.own.modules),
      checkAlive: (action) => this.#checkAlive(action),
      resume: () => this.resume(),
      whilePaused: (action) => this.whilePaused(async () => action()),
      power: (request) => this.#guestEnded(request === "reset" ? request : { reason: request, message: "the guest has powered off" }),
      end: (reason, message) => this.#guestEnded({ reason, message }),
      warn: (message) => void this.#surroundings.events.warning(message),
      // The owner gets its first facts when the machine has been built.
      reconfigured: () => void (this.#built && this.#surroundings.events.reconfigured(this.facts())),
      kernel: async () => {
        const { kernel, initrd = new Uint8Array() } = await bootFilesOf(this.blueprint);
        const { settings, boot } = this.blueprint;
        return { kernel, initrd, cmdline: settings.cmdline ?? "", builtKernel: boot.own ? undefined : boot.guest?.build.kernel?.sha256 };
      },
    };
  }

  #setRunning(running: boolean): void {
    for (const device of this.hardware.all) device.setRunning?.(running);
  }

  #inTurn<T>(action: () => Promise<T>): Promise<T> {
    const turn = this.#lastTurn.then(action);
    this.#lastTurn = turn.catch(() => undefined);
    return turn;
  }

  #checkAlive(action: string): void {
    if (this.#halt) throw new ConfigError(`cannot ${action} the machine: ${this.#halt.message}`);
  }

  async #change(state: MachineState, halt?: Halt): Promise<void> {
    if (this.#state === "stopped" || (state === this.#state && halt === this.#halt)) return;
    this.#state = state;
    this.#halt = halt;
    this.#setRunning(state === "running");
    this.logs.flush();
    this.debugger.changed(state);
    await this.#surroundings.events.changed(state, halt);
  }

  async #run(): Promise<void> {
    if (!this.#ending && this.#state !== "stopped") this.partition.resume();
    await this.#change("running");
  }

  async #loadGuest(): Promise<ProcessorState> {
    const firmware = this.hardware.all.find(({ boot }) => boot);
    if (firmware) return firmware.boot!(this.#platform);
    this.#kernel ??= await prepareKernelOf(this.blueprint, this.#platform);
    return this.#kernel.load(this.partition.memory);
  }

  async #boot(): Promise<void> {
    await this.hardware.inOrder("beforeBoot");
    await this.partition.reset(await this.#loadGuest());
    this.#boots++;
    this.dumps.rebooted();
    this.#ending = false;
    this.#onRun = undefined;
    this.debugger.booted();
  }

  /** A guest may ask for a reboot just as it is paused, and that must not undo the pause. */
  async #reboot(stayPaused = false): Promise<void> {
    log.info("resetting");
    await this.partition.pause();
    this.partition.settlePanic();
    await this.#surroundings.events.restarted();
    await this.hardware.each("reset");
    resetUsage(this.partition.memory.shared);
    await this.#boot();
    await (stayPaused ? this.#change("paused") : this.#run());
  }

  async #end(halt: Halt): Promise<void> {
    log[halt.reason === "power-off" ? "info" : "error"](halt.message);
    await this.partition.pause();
    // After a crash the devices stay as they are, for whoever wants to see what happened.
    if (halt.reason === "power-off") await this.hardware.each("reset");
    await this.hardware.each("flush").catch((error: unknown) => {
      this.#loss ??= error;
      throw error;
    });
    if (halt.reason !== "power-off") await this.dumps.afterCrash();
    await this.#change(halt.reason === "power-off" ? "off" : "crashed", halt);
  }

  /** Leaves a restored machine as `#end` had left the one that was saved. */
  async #stayCrashed(halt: Halt): Promise<void> {
    this.#ending = true;
    this.#state = "crashed";
    this.#halt = halt;
    await this.hardware.each("flush");
    await this.dumps.afterCrash();
    await this.#surroundings.events.restoredCrashed(halt);
  }

  /** Acts on the guest's halt or reboot. If the user resets the machine or cuts its power first, the request is out of date and is ignored. */
  #guestEnded(halt: Halt | "reset"): void {
    if (this.#ending) return;
    this.#ending = true;
    const boots = this.#boots;
    void this.partition.pause();
    void this.#inTurn(async () => {
      if (boots !== this.#boots || this.#halt || this.#state === "stopped") return;
      try {
        await (halt === "reset" ? this.#reboot(this.#state === "paused") : this.#end(halt));
      } catch (error) {
        await this.#fail(error);
      }
    });
  }

  #fail(error: unknown): Promise<void> {
    return this.#change("crashed", { reason: "failure", message: errorMessage(error) });
  }

  #processorStopped({ reason, ...cause }: Stop): void {
    this.#guestEnded(reason === "reset" ? reason : { reason: reason === "failed" ? "failure" : "crash", ...cause });
  }
}
