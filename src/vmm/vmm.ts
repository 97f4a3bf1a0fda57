import { proxy } from "comlink";
import { ConfigError, errorMessage } from "../base/errors.ts";
import { type InspectNode, type Json, queryAcross, type QueryOptions, type Scalar, updateAcross } from "../base/inspect.ts";
import { logger, threadLog } from "../base/log.ts";
import type { GuestHealth } from "../devices/integration/heartbeat.ts";
import type { Kvp, KvpPoolName } from "../devices/integration/kvp.ts";
import { threadTrace } from "../base/trace.ts";
import type { PowerRequest } from "../devices/power/power.ts";
import { machineLayout, type MemoryLayout } from "../memory/layout.ts";
import { createMachineMemory, sharedBuffer } from "../memory/shared-memory.ts";
import { inspectUsage } from "../memory/usage.ts";
import type { ServicingOutcome, ServicingPlan } from "../devices/paravisor/supervisor.ts";
import { Partition, type Stop } from "../hv/partition.ts";
import type { ProcessorState } from "../hv/processor-state.ts";
import type { VolumeAnswer, VolumeCall } from "../volume/remote.ts";
import { type Boot, prepareBoot } from "./boot.ts";
import { copyBuildBesideLayer } from "./builds/kept-root.ts";
import { Hardware } from "./hardware.ts";
import type { Halt, MachineState, SerialName, VmmConfig, VmmEvents, WriteStatus } from "./protocol.ts";
import { writesToFolder } from "../devices/shares/options.ts";
import { shareDevices } from "../devices/shares/device.ts";
import type { Original } from "./snapshot/capture.ts";
import { awaitReseed } from "./snapshot/reseed.ts";
import type { Blank } from "./snapshot/restore.ts";
import { Transfers } from "./snapshot/transfers.ts";
import type { Storage } from "../devices/storage/device.ts";
import type { UefiDevice } from "../devices/uefi/device.ts";

const log = logger("machine");

/** How long closing waits for a processor whose worker may have died. The disks are flushed regardless. */
const LAST_PAUSE_MS = 2000;

interface Parts {
  config: VmmConfig;
  layout: MemoryLayout;
  memory: WebAssembly.Memory;
  partition: Partition;
  /** A restored built guest has none until it reboots, and a machine with UEFI never has. */
  boot: Boot | undefined;
  firmware: typeof UefiDevice | undefined;
  events: VmmEvents;
}

/** A machine, as its VMM worker holds it. Changes of its state take turns, so no two ever overlap. */
export class Vmm {
  readonly trace = proxy(threadTrace);
  readonly transfers: Transfers;
  readonly #parts: Parts;
  readonly #partition: Partition;
  readonly #hardware: Hardware;
  #state: MachineState = "paused";
  #halt: Halt | undefined;
  #boots = 0;
  /** Whether the guest has ended, or asked to, and the machine has yet to act on that. */
  #ending = false;
  /** Why the files lack data of a guest that has ended. `close` reports it again, for an owner that did not wait for the halt. */
  #loss: unknown;
  #lastTurn: Promise<unknown> = Promise.resolve();

  /** Nothing is open yet. Call `powerOn` or `blank` next, and `close` in the end, even if that fails. */
  static async create(config: VmmConfig, events: VmmEvents, port: MessagePort, onMemory?: (memory: WebAssembly.Memory) => Promise<void>): Promise<Vmm> {
    const { cpu, cpuWasm } = config;
    const layout = machineLayout(config.memory);
    threadTrace.enabled = config.trace;
    const memory = createMachineMemory(layout);
    const onStop = (stop: Stop): void => vmm.#processorStopped(stop);
    const [partition, boot, firmware] = await Promise.all([
      Partition.create({ memory, cpuWasm, cpu, vps: [{ port }], onStop }),
      config.uefi || (config.guest && config.kernel.length === 0) ? undefined : prepareBoot(config, layout),
      config.uefi && import("../devices/uefi/device.ts").then(({ UefiDevice }) => UefiDevice),
      onMemory?.(memory),
    ]);
    partition.traceHypercalls(threadTrace);
    const vmm = new Vmm({ config, layout, memory, partition, boot, firmware, events });
    return vmm;
  }

  private constructor(parts: Parts) {
    this.#parts = parts;
    this.#partition = parts.partition;
    this.#hardware = new Hardware(parts.partition, parts.events, {
      paravisor: parts.config.paravisor,
      uefi:
        parts.firmware &&
        ((wiring) =>
          new parts.firmware!(parts.config.uefi!, {
            ...wiring,
            partition: parts.partition,
            directBoot: () => this.#bootFiles().then(({ kernel, initrd = new Uint8Array(), cmdline }) => ({ kernel, initrd, cmdline })),
            power: (request) => this.#powerRequested(request),
            warn: (message) => void parts.events.warning(message),
            crash: (message) => this.#guestEnded({ reason: "crash", message }),
          })),
      onPower: (request) => this.#powerRequested(request),
      onFailure: (message) => this.#guestEnded({ reason: "failure", message }),
    });
    this.transfers = new Transfers(this.#asOriginal());
  }

  get storage(): Storage {
    return this.#hardware.storage;
  }

  get variables(): UefiDevice["variables"] {
    if (!this.#hardware.uefi) throw new ConfigError("the machine has no UEFI, and so no variables");
    return this.#hardware.uefi.variables;
  }

  /** `beforeRun` is called when every file is open, and may still refuse the machine. */
  powerOn(config: VmmConfig, beforeRun?: () => Promise<void>): Promise<void> {
    return this.#inTurn(async () => {
      await this.#hardware.storage.open(config.disks);
      await this.copyGuestBesideLayer();
      await this.#hardware.shares.open(config.shares);
      await this.#hardware.uefi?.useBootDiskStore(config.guest !== undefined);
      await this.#boot();
      await beforeRun?.();
      await this.#run();
    });
  }

  /** Gives a kept root the files that it needs to boot after an upgrade. */
  copyGuestBesideLayer(): Promise<void> {
    return copyBuildBesideLayer(Array.from(this.storage.drives.values(), ({ config }) => config), this.#parts.config, this.#parts.events);
  }

  /** For a machine that is restored instead of powered on. */
  blank(beforeRun?: () => Promise<void>): Blank {
    return {
      partition: this.#partition,
      hardware: this.#hardware,
      proceed: async (paused, whenLoaded, keepClock = false) => {
        await beforeRun?.();
        this.transfers.whenLoaded = whenLoaded;
        for (const device of Object.values(this.#hardware.devices)) device.proceed?.();
        return paused ? this.#parts.events.changed("paused") : this.#run().then(() => this.#awaitReseed(keepClock));
      },
    };
  }

  pause(): Promise<void> {
    return this.#inTurn(async () => {
      this.#checkAlive("pause");
      await this.#partition.pause();
      await this.#change("paused");
    });
  }

  resume(): Promise<void> {
    return this.#inTurn(async () => {
      this.#checkAlive("resume");
      await this.#run();
    });
  }

  reset(): Promise<void> {
    return this.#inTurn(async () => {
      if (this.#state === "stopped") this.#checkAlive("reset");
      await this.#reboot();
    });
  }

  async close(): Promise<void> {
    this.transfers.close();
    const paused = this.#inTurn(() => this.#partition.pause()).catch(() => undefined);
    await Promise.race([paused, new Promise((resolve) => setTimeout(resolve, LAST_PAUSE_MS))]);
    this.#state = "stopped";
    try {
      await this.#hardware.each("reset");
    } finally {
      await this.#hardware.each("close");
    }
    if (this.#loss) throw this.#loss;
  }

  async write(port: SerialName, bytes: Uint8Array): Promise<void> {
    if (!this.#halt) await this.#hardware.serial[port].write(bytes);
  }

  /** Resolves when the guest has agreed. A paused one is resumed first. */
  async requestShutdown(restart: boolean): Promise<void> {
    this.#checkAlive(restart ? "restart" : "shut down");
    await this.resume();
    await this.#hardware.integration.requestShutdown(restart);
  }

  async service(plan: ServicingPlan): Promise<ServicingOutcome> {
    const { paravisor } = this.#hardware;
    if (!paravisor) throw new ConfigError("cannot service the machine: it has no paravisor. Start it with the option paravisor");
    this.#checkAlive("service");
    return paravisor.service(plan);
  }

  /** Whether the guest can write to files of the host's, and whether it is doing so. */
  writeStatus(): WriteStatus {
    const { storage, shares, integration } = this.#hardware;
    const drives = [...storage.drives.values()];
    const activity = drives.map(({ lun }) => lun.activity);
    return {
      hasFiles: drives.some((drive) => drive.writesToFile) || this.#parts.config.shares.some(writesToFolder),
      canShutDown: integration.canShutDown,
      requests: activity.reduce((sum, { requests }) => sum + requests, shares.requests),
      busy: activity.some(({ busy }) => busy),
    };
  }

  health(): GuestHealth {
    return this.#halt ? "no-contact" : this.#hardware.integration.heartbeat.health;
  }

  async setPair(key: string, value: string): Promise<void> {
    await this.#kvp.set(key, value);
  }

  async deletePair(key: string): Promise<boolean> {
    return this.#kvp.delete(key);
  }

  async listPairs(pool: KvpPoolName): Promise<Record<string, string>> {
    return this.#kvp.list(pool);
  }

  callShare(tag: string, call: VolumeCall): Promise<VolumeAnswer> {
    return this.#hardware.shares.answer(tag, call);
  }

  query(path: string, options: QueryOptions): Promise<Json> {
    return queryAcross(this, path, options);
  }

  update(path: string, value: Scalar): Promise<Scalar> {
    return updateAcross(this, path, value);
  }

  inspect(): InspectNode {
    const { layout, memory, boot } = this.#parts;
    return {
      boot: () => ({ count: this.#boots, ...boot?.inspect() }),
      memory: () => ({ ...layout.inspect(), usage: () => inspectUsage(sharedBuffer(memory)) }),
      partition: this.#partition,
      ...this.#hardware.devices,
      trace: threadTrace,
      log: threadLog,
    };
  }

  get #kvp(): Kvp {
    this.#checkAlive("exchange pairs with");
    return this.#hardware.integration.kvp;
  }

  /** A built guest's agent reseeds its kernel, and a machine that has moved keeps its generation ID. */
  async #awaitReseed(keepClock: boolean): Promise<void> {
    const { generationId } = this.#hardware;
    if (this.#parts.config.guest || !generationId.unread) return;
    const whilePaused = (action: () => void): Promise<void> => this.#inTurn(() => this.#whilePaused(async () => action())).catch(() => undefined);
    await awaitReseed({ partition: this.#partition, generationId, keepClock, whilePaused });
  }

  #asOriginal(): Original {
    const { config, events } = this.#parts;
    return {
      config,
      events,
      partition: this.#partition,
      hardware: this.#hardware,
      whilePaused: (action) => this.#inTurn(() => this.#whilePaused(action)),
      retire: () => {
        this.#ending = true;
        void this.#change("stopped", { reason: "stop", message: "the machine has moved" });
      },
    };
  }

  async #whilePaused<T>(action: (wasPaused: boolean) => Promise<T>): Promise<T> {
    this.#checkAlive("copy");
    await this.#partition.pause();
    if (this.#ending) throw new ConfigError("cannot copy the machine: its guest has just ended or reset");
    this.#hardware.integration.setRunning(false);
    try {
      return await action(this.#state === "paused");
    } finally {
      this.#hardware.integration.setRunning(this.#state === "running");
      if (this.#state === "running") await this.#run();
    }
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
    this.#hardware.integration.setRunning(state === "running");
    await this.#parts.events.changed(state, halt);
  }

  async #run(): Promise<void> {
    if (!this.#ending && this.#state !== "stopped") this.#partition.resume();
    await this.#change("running");
  }

  /** The configuration, with the files that a restored built guest came without. */
  async #bootFiles(): Promise<VmmConfig> {
    const { config } = this.#parts;
    return config.guestFiles && config.kernel.length === 0 ? Object.assign(config, await config.guestFiles.kernel()) : config;
  }

  async #loadGuest(): Promise<ProcessorState> {
    const { config, layout } = this.#parts;
    const { uefi } = this.#hardware;
    if (uefi) return uefi.open().then(() => uefi.boot({ layout, devices: shareDevices(config.shares) }));
    this.#parts.boot ??= await prepareBoot(await this.#bootFiles(), layout);
    return this.#parts.boot.load(this.#partition.memory);
  }

  async #boot(): Promise<void> {
    await this.storage.reopen();
    await this.#partition.reset(await this.#loadGuest());
    this.#boots++;
    this.#ending = false;
  }

  /** A guest may ask for a reboot just as it is paused, and that must not undo the pause. */
  async #reboot(stayPaused = false): Promise<void> {
    log.info("resetting");
    await this.#partition.pause();
    await this.#parts.events.restarted();
    await this.#hardware.each("reset");
    await this.#boot();
    if (!stayPaused) await this.#run();
  }

  async #end(halt: Halt): Promise<void> {
    log[halt.reason === "power-off" ? "info" : "error"](halt.message);
    await this.#partition.pause();
    // After a crash the devices stay as they are, for whoever wants to see what happened.
    if (halt.reason === "power-off") await this.#hardware.each("reset");
    else for (const port of Object.values(this.#hardware.serial)) port.reset();
    await this.#hardware.each("flush").catch((error: unknown) => {
      this.#loss ??= error;
      throw error;
    });
    await this.#change(halt.reason === "power-off" ? "off" : "crashed", halt);
  }

  /** Acts on what the guest did, unless a reset comes first and makes it a thing of the past. */
  #guestEnded(halt: Halt | "reset"): void {
    if (this.#ending) return;
    this.#ending = true;
    const boots = this.#boots;
    void this.#partition.pause();
    void this.#inTurn(async () => {
      if (boots !== this.#boots || this.#state === "stopped") return;
      try {
        await (halt === "reset" ? this.#reboot(this.#state === "paused") : this.#end(halt));
      } catch (error) {
        await this.#change("crashed", { reason: "failure", message: errorMessage(error) });
      }
    });
  }

  #powerRequested(request: PowerRequest): void {
    this.#guestEnded(request === "reset" ? request : { reason: request, message: "the guest has powered off" });
  }

  #processorStopped({ reason, ...cause }: Stop): void {
    this.#guestEnded(reason === "reset" ? reason : { reason: reason === "failed" ? "failure" : "crash", ...cause });
  }
}
