import type { MessageInitShape } from "@bufbuild/protobuf";
import { MAX_POSTED_REGISTERS } from "../../abi/hv-shared.ts";
import { errorMessage, GuestError } from "../../base/errors.ts";
import { byKey, type InspectNode } from "../../base/inspect.ts";
import { logger } from "../../base/log.ts";
import { checkState } from "../../base/saved-state.ts";
import { KiB } from "../../base/size.ts";
import { forAll } from "../../disk/completion.ts";
import type { Disk } from "../../disk/disk.ts";
import type { MmioDevice, PostedRegisters } from "../../hv/io-bus.ts";
import type { PciDescription, PciFunction, PciLink } from "../pci/function.ts";
import type { Subsystem } from "./admin.ts";
import { Health } from "./health.ts";
import { type ControllerIdentity, DEVICE_ID, eui64Of, VENDOR_ID } from "./identify.ts";
import { Namespace, NvmeDisk } from "./namespace.ts";
import { Namespaces } from "./namespaces.ts";
import { CommandError, Configuration, ControllerStatus, MAX_IO_QUEUES, MAX_QUEUE_SIZE, Register, VERSION } from "./protocol.ts";
import { Session } from "./session.ts";
import type { ControllerState, ControllerStateSchema } from "./state_pb.ts";

const log = logger("nvme");

const CLASS_CODE = 0x01_0802;
/** A reset waits for the host's I/O, so the driver is told to allow it this many half seconds. */
const READY_TIMEOUT = 120;
const CONTIGUOUS_QUEUES = 0x1_0000;
const NVM_COMMAND_SET = 0x20;
/** The bits that the driver can set in AQA, and in the two words each of ASQ and ACQ. */
const ADMIN_MASKS = [0x0fff_0fff, 0xffff_f000, 0xffff_ffff, 0xffff_f000, 0xffff_ffff];
const { READY, FATAL, SHUTTING_DOWN, SHUT_DOWN } = ControllerStatus;

/** An NVMe controller as a PCI function: its registers, and its namespaces. Their disks belong to the caller, who closes them. */
export class NvmeController implements PciFunction, MmioDevice {
  readonly description: PciDescription;
  readonly bars = [this];
  readonly posted: PostedRegisters = {
    offset: Register.DOORBELLS,
    count: MAX_POSTED_REGISTERS,
    write: (index, value) => this.#ring(index, value),
  };
  readonly identity: ControllerIdentity;
  readonly namespaces = new Namespaces();
  readonly #health = new Health();
  readonly #counts = { resets: 0 };
  readonly #adminRegisters = new Uint32Array(ADMIN_MASKS.length);
  readonly #onFailure: (error: unknown) => void;
  #link!: PciLink;
  #configuration = 0;
  #status = 0;
  /** Present while the controller takes commands. */
  #session: Session | undefined;
  /** Present while a reset or a shutdown waits for the host's I/O. */
  #stopping: Promise<void> | undefined;

  /** `onFailure` gets an error that is the machine's fault, and not the guest's. */
  constructor(number: number, onFailure: (error: unknown) => void) {
    this.identity = { number, uuid: `7ab7150e-4e56-4c0d-8e21-${number.toString(16).padStart(12, "0")}` };
    this.#onFailure = onFailure;
    this.description = {
      name: `nvme${number}`,
      vendorId: VENDOR_ID,
      deviceId: DEVICE_ID,
      classCode: CLASS_CODE,
      subsystemVendorId: VENDOR_ID,
      bars: [{ size: 16 * KiB, is64Bit: true }],
      interrupts: MAX_IO_QUEUES + 1,
    };
  }

  /** Whether a driver can send commands. */
  get inUse(): boolean {
    return this.#session !== undefined || this.#stopping !== undefined;
  }

  attach(lun: number, disk: Disk): Namespace {
    const namespace = new Namespace(new NvmeDisk(disk));
    this.namespaces.add(lun, namespace);
    this.#session?.namespaceChanged(namespace.id);
    return namespace;
  }

  /** Resolves once nothing is in flight on the disk. */
  async detach(lun: number): Promise<void> {
    const namespace = this.namespaces.byLun.get(lun)!;
    this.namespaces.delete(lun);
    this.#session?.namespaceChanged(namespace.id);
    await namespace.remove();
  }

  /** Call it when a disk's `sectorCount` has changed. */
  resized(lun: number): void {
    const namespace = this.namespaces.byLun.get(lun);
    if (namespace) this.#session?.namespaceChanged(namespace.id);
  }

  /** The ID and the EUI-64 of a LUN's namespace. */
  namesOf(lun: number): { id: number; eui64: number[] } {
    const { id } = this.namespaces.byLun.get(lun)!;
    return { id, eui64: eui64Of(this.identity.number, id) };
  }

  connect(link: PciLink): void {
    this.#link = link;
  }

  becameBusMaster(): void {
    this.proceed();
  }

  read(offset: number, size: number): bigint {
    const word = (at: number): bigint => BigInt(this.#readWord(at));
    const aligned = offset & ~3;
    return BigInt.asUintN(size * 8, (word(aligned) | (word(aligned + 4) << 32n)) >> BigInt((offset & 3) * 8));
  }

  write(offset: number, value: bigint, size: number): void {
    if (size < 4 || offset % 4 !== 0) throw new GuestError("an NVMe register takes only aligned writes of 4 or 8 bytes");
    this.#writeWord(offset, Number(value & 0xffff_ffffn));
    if (size === 8) this.#writeWord(offset + 4, Number(value >> 32n));
  }

  reset(): void | Promise<void> {
    this.#adminRegisters.fill(0);
    this.#configure(0);
    return this.#stopping;
  }

  settle(): Promise<unknown> | undefined {
    const pending = this.#stopping ?? this.#session?.drained();
    if (pending) for (const namespace of this.namespaces.all) namespace.endFaultyWaits();
    return pending;
  }

  proceed(): void {
    this.#session?.poll();
  }

  save(): MessageInitShape<typeof ControllerStateSchema> {
    return {
      ...this.namespaces.save(),
      configuration: this.#configuration,
      status: this.#status,
      adminRegisters: [...this.#adminRegisters],
      health: this.#health.save(),
      session: this.#session?.save(),
    };
  }

  restore(state: ControllerState): void {
    const { configuration, status, adminRegisters, health, session } = state;
    const valid = (configuration & ~Configuration.ALL) === 0 && (status & ~(READY | FATAL | SHUT_DOWN)) === 0;
    checkState(valid && adminRegisters.length === ADMIN_MASKS.length && health, "the registers of an NVMe controller");
    this.namespaces.restore(state);
    this.#health.restore(health);
    [this.#configuration, this.#status] = [configuration, status];
    this.#adminRegisters.set(adminRegisters);
    if (session)
      checkState(
        this.#startSession((started) => started.restore(session)),
        "an NVMe queue",
      );
  }

  inspect() {
    const status = this.#status;
    const state =
      status & FATAL ? "failed" : this.#stopping ? "stopping" : status & SHUT_DOWN ? "shut down" : status & READY ? "ready" : "disabled";
    const namespaces = byKey(Array.from(this.namespaces.byLun, ([lun, { id }]) => [id, { lun }] as const));
    return { state, ...this.#counts, ...this.#health.counts, namespaces, ...this.#session?.inspect() } satisfies InspectNode;
  }

  #readWord(offset: number): number {
    switch (offset) {
      case Register.CAP:
        return (MAX_QUEUE_SIZE - 1) | CONTIGUOUS_QUEUES | (READY_TIMEOUT << 24);
      case Register.CAP_HIGH:
        return NVM_COMMAND_SET;
      case Register.VS:
        return VERSION;
      case Register.CC:
        return this.#configuration;
      case Register.CSTS:
        return this.#status;
      default:
        return this.#adminRegisters[(offset - Register.AQA) / 4] ?? 0;
    }
  }

  #writeWord(offset: number, value: number): void {
    if (offset >= Register.DOORBELLS) return this.#ring((offset - Register.DOORBELLS) / 4, value);
    if (offset === Register.CC) return this.#configure(value & Configuration.ALL);
    const index = (offset - Register.AQA) / 4;
    if (offset >= Register.AQA && offset < Register.ADMIN_END) this.#adminRegisters[index] = value & ADMIN_MASKS[index]!;
  }

  #ring(doorbell: number, value: number): void {
    this.#session?.ring(doorbell, value);
  }

  #configure(value: number): void {
    const before = this.#configuration;
    this.#configuration = value;
    if (!(value & Configuration.ENABLE) && before & Configuration.ENABLE) {
      this.#counts.resets++;
      this.#stop();
    } else if (value & Configuration.ENABLE && !(before & Configuration.ENABLE)) {
      this.#enable();
    } else if (value & Configuration.SHUTDOWN && !(before & Configuration.SHUTDOWN)) {
      this.#shutDown();
    } else if (value === 0 && !this.#stopping) {
      this.#status = 0;
    }
  }

  #enable(): void {
    if (this.#stopping) return this.#fail(new GuestError("it was enabled before its reset had ended"));
    if (this.#configuration & Configuration.UNSUPPORTED)
      return this.#fail(new GuestError("it lacks that command set, page size or arbitration"));
    const [sizes, submission, submissionHigh, completion, completionHigh] = [...this.#adminRegisters] as [
      number,
      number,
      number,
      number,
      number,
    ];
    const started = this.#startSession((session) =>
      session.start(
        { id: 0, address: submissionHigh * 2 ** 32 + submission, size: (sizes & 0xffff) + 1 },
        { id: 0, address: completionHigh * 2 ** 32 + completion, size: (sizes >>> 16) + 1 },
      ),
    );
    if (!started) return this.#fail(new GuestError("its admin queues are too short, or not in memory"));
    this.namespaces.fixIds();
    this.#status = READY;
  }

  /** Returns false if `makeQueues` meets a queue that cannot be. */
  #startSession(makeQueues: (session: Session) => void): boolean {
    const subsystem: Subsystem = { link: this.#link, identity: this.identity, namespaces: this.namespaces, health: this.#health };
    const session = new Session(subsystem, (error) => this.#fail(error));
    try {
      makeQueues(session);
    } catch (error) {
      if (error instanceof CommandError) return false;
      throw error;
    }
    this.#session = session;
    return true;
  }

  /** The controller takes no further command until it has been reset. */
  #fail(error: unknown): void {
    if (error instanceof GuestError) log.warn(`the NVMe controller ${this.identity.number} has failed: ${errorMessage(error)}`);
    else this.#onFailure(error);
    this.#status |= FATAL;
    this.#stop();
  }

  /** A driver may cut the power once it sees that the shutdown is complete, so every disk is flushed first. */
  #shutDown(): void {
    if (this.#stopping) return;
    this.#status = (this.#status & ~SHUT_DOWN) | SHUTTING_DOWN;
    this.#stop(async () => {
      try {
        await forAll(this.namespaces.all, (namespace) => namespace.flush());
        this.#status |= SHUT_DOWN;
      } catch {
        // The namespace has reported the cause.
        this.#status |= FATAL;
      }
      this.#status &= ~SHUTTING_DOWN;
    });
  }

  /** Ends the session. The status shows a reset only once no command uses guest memory, since the driver then frees that. */
  #stop(last?: () => Promise<void>): void {
    const session = this.#session;
    this.#session = undefined;
    session?.close();
    const finish = (): void => {
      this.#stopping = undefined;
      if (!(this.#configuration & Configuration.ENABLE)) this.#status &= this.#configuration & Configuration.SHUTDOWN ? SHUT_DOWN : 0;
    };
    // A stop that is under way has no session left to end, and looks at the configuration when it finishes.
    if (this.#stopping) return;
    const drained = session?.drained();
    if (drained || last) this.#stopping = Promise.resolve(drained).then(last).then(finish);
    else finish();
  }
}
