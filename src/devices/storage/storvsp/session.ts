import { GuestError } from "../../../base/errors.ts";
import { byKey, type InspectNode } from "../../../base/inspect.ts";
import { logger } from "../../../base/log.ts";
import { checkState, decodeState, encodeState } from "../../../base/saved-state.ts";
import type { GuestMemory } from "../../../memory/guest-memory.ts";
import type { Channel } from "../../../vmbus/channel.ts";
import type { Bus, ChannelHandler, Offer, VmbusDevice } from "../../../vmbus/device.ts";
import { PacketType } from "../../../vmbus/protocol.ts";
import type { Packet } from "../../../vmbus/ring.ts";
import { CheckCondition, MAX_TRANSFER, type ScsiCommand, type Transferred } from "../scsi/command.ts";
import type { Lun } from "../scsi/lun.ts";
import { Opcode, Sense } from "../scsi/protocol.ts";
import { restoreUnits, saveUnits } from "../scsi/saved-units.ts";
import { executeOnTarget } from "../scsi/target.ts";
import * as wire from "./protocol.ts";
import { Header, Operation, Srb, SrbStatus, Status } from "./protocol.ts";
import { type Outcome, RequestQueue } from "./request-queue.ts";
import { prepareSrb, type SrbFields, writeFailure, writeRefusal, writeSuccess } from "./srb.ts";
import { type SessionState, SessionStateSchema } from "./state_pb.ts";
import { storageDecoder } from "./trace.ts";

const log = logger("storvsp");

const MAX_SUBCHANNELS = 15;
/**
 * When a command finds its LUN gone, Linux queues that LUN's removal. It ignores a call to scan while an earlier scan is queued, so the
 * removal can come last, and take away a new disk that the scan has found. A call during the second scan from then on is behind it.
 */
const SCANS_AFTER_REFUSAL = 2;

/** In the order of `Phase` in state.proto. */
const PHASES = ["opened", "negotiating", "ready"] as const;
const NO_UNITS: ReadonlyMap<number, Lun> = new Map();
const ENUMERATE_BUS = new Uint8Array(wire.PACKET_SIZE);
Header.write(ENUMERATE_BUS, { operation: Operation.ENUMERATE_BUS });

export interface Controller {
  readonly offer: Offer;
  readonly memory: GuestMemory;
  readonly luns: ReadonlyMap<number, Lun>;
  readonly bus: Bus | undefined;
  /** All of the controller's sessions add to these. */
  readonly counts: { requests: number; resets: number; badPackets: number };
}

/** The conversation with one driver, from the opening of the primary channel until its closing. */
export class StorageSession implements ChannelHandler {
  readonly #controller: Controller;
  #state: (typeof PHASES)[number] | "closed" = "opened";
  #version: number | undefined;
  /** Whether the driver has sent a SCSI command. */
  #scanned = false;
  readonly #primary: RequestQueue;
  /** The latest queue of each sub-channel, with the primary channel as 0. A queue may be closed and still have I/O in flight. */
  readonly #queues = new Map<number, RequestQueue>();
  readonly #subchannels: VmbusDevice[] = [];
  /** The LUNs whose unit has been removed, although the driver may not know that yet. */
  readonly #retired = new Set<number>();
  /** How many of the driver's next scans must be followed by another. */
  #scansToRepeat = 0;

  constructor(controller: Controller, channel: Channel, saved?: Uint8Array) {
    this.#controller = controller;
    const state = saved && decodeState(SessionStateSchema, saved);
    this.#primary = this.#addQueue(0, channel, state?.queue);
    if (state) this.#restore(state);
  }

  get closed(): boolean {
    return this.#state === "closed";
  }

  /** How far the driver has come, as `save` would say. */
  get progress(): Pick<SessionState, "phase" | "version" | "scanned"> {
    return { phase: PHASES.findIndex((phase) => phase === this.#state), version: this.#version ?? 0, scanned: this.#scanned };
  }

  get retiredLuns(): number[] {
    return [...this.#retired];
  }

  poll(): void {
    this.#primary.poll();
  }

  close(): void | Promise<void> {
    this.#state = "closed";
    for (const subchannel of this.#subchannels) void this.#controller.bus?.rescind(subchannel);
    return this.#closeQueue(this.#primary);
  }

  /** Makes the guest test its disks, and look for new ones. */
  busChanged(removedLun?: number): void {
    // A driver that has sent no command will scan the bus anyway, and Linux has not yet made the work queue for this message.
    if (!this.#scanned) return;
    if (removedLun !== undefined) this.#retired.add(removedLun);
    this.#primary.notify(ENUMERATE_BUS);
  }

  settle(): Promise<unknown> | undefined {
    return this.#settleQueue(this.#primary);
  }

  save(): Uint8Array {
    return encodeState(SessionStateSchema, {
      ...this.progress,
      retiredLuns: this.retiredLuns,
      subchannels: this.#subchannels.length,
      queue: this.#primary.save(),
      units: saveUnits(this.#controller.luns),
    });
  }

  inspect(): InspectNode {
    return {
      state: this.#state,
      version: this.#version && `${this.#version >> 8}.${this.#version & 0xff}`,
      channels: byKey(this.#queues),
    };
  }

  #restore({ phase, version, scanned, retiredLuns, subchannels, units }: SessionState): void {
    const state = PHASES[phase];
    checkState(state, "the storage controller's phase");
    checkState(version === 0 || wire.PROTOCOL_VERSIONS.includes(version), "the storage protocol's version");
    checkState(subchannels <= MAX_SUBCHANNELS, "the number of storage sub-channels");
    this.#state = state;
    this.#version = version || undefined;
    this.#scanned = scanned;
    for (const lun of retiredLuns) this.#retired.add(lun);
    restoreUnits(this.#controller.luns, units);
    if (subchannels > 0) this.#offerSubchannels(subchannels);
  }

  #settleQueue(queue: RequestQueue): Promise<unknown> | undefined {
    if (!queue.busy) return undefined;
    for (const lun of this.#controller.luns.values()) lun.endFaultyWaits();
    return queue.drained();
  }

  #addQueue(subchannel: number, channel: Channel, saved?: Uint8Array): RequestQueue {
    const queue = new RequestQueue(channel, (packet, reply) => this.#handle(packet, reply, subchannel), saved);
    this.#queues.set(subchannel, queue);
    return queue;
  }

  #closeQueue(queue: RequestQueue): void | Promise<void> {
    const closing = queue.close();
    if (closing) for (const lun of this.#controller.luns.values()) lun.hurry();
    return closing;
  }

  #handle(packet: Packet, reply: Uint8Array, subchannel: number): Outcome | undefined {
    if (packet.type !== PacketType.IN_BAND && packet.type !== PacketType.GPA_DIRECT) {
      return void this.#complain(new GuestError(`a packet of type ${packet.type} is not a request`));
    }
    Header.write(reply, { operation: Operation.COMPLETE_IO, flags: 0, status: Status.SUCCESS });
    let operation: number | undefined;
    try {
      operation = Header.read(packet.payload).operation;
      if (this.#state === "ready") {
        if (operation === Operation.EXECUTE_SRB) return this.#execute(packet, reply);
        if (operation === Operation.RESET_LUN) return this.#reset(Srb.read(packet.payload, Header.size).lun);
        if (operation === Operation.RESET_ADAPTER || operation === Operation.RESET_BUS) return this.#reset();
      }
      if (subchannel !== 0) throw new GuestError(`operation ${operation} belongs on the primary channel`);
      Header.write(reply, { status: this.#negotiate(operation, packet, reply) });
    } catch (error) {
      this.#complain(error);
      Header.write(reply, { status: Status.INVALID_PARAMETER });
    }
    // Linux judges a SCSI request by its SRB status alone.
    if (operation === Operation.EXECUTE_SRB) writeRefusal(reply, SrbStatus.INVALID_REQUEST);
    return {};
  }

  /** Returns the status. */
  #negotiate(operation: number, packet: Packet, reply: Uint8Array): number {
    switch (operation) {
      case Operation.BEGIN_INITIALIZATION:
        if (this.#state !== "opened") break;
        this.#state = "negotiating";
        return Status.SUCCESS;
      case Operation.QUERY_PROTOCOL_VERSION: {
        if (this.#state !== "negotiating") break;
        const { version } = wire.ProtocolVersion.read(packet.payload, Header.size);
        if (!wire.PROTOCOL_VERSIONS.includes(version)) return Status.REVISION_MISMATCH;
        this.#version = version;
        return Status.SUCCESS;
      }
      case Operation.QUERY_PROPERTIES: {
        if (this.#version === undefined) break;
        const subchannels = this.#controller.bus && { maxSubchannels: MAX_SUBCHANNELS, flags: wire.MULTI_CHANNEL };
        const properties = { ...subchannels, maxTransfer: MAX_TRANSFER };
        wire.Properties.write(reply.fill(0, Header.size), properties, Header.size);
        return Status.SUCCESS;
      }
      case Operation.END_INITIALIZATION:
        if (this.#state !== "negotiating" || this.#version === undefined) break;
        this.#state = "ready";
        return Status.SUCCESS;
      case Operation.CREATE_SUBCHANNELS:
        if (this.#state !== "ready" || this.#subchannels.length > 0) break;
        this.#offerSubchannels(wire.SubchannelCount.read(packet.payload, Header.size).count);
        return Status.SUCCESS;
      case Operation.EXECUTE_SRB:
      case Operation.RESET_LUN:
      case Operation.RESET_ADAPTER:
      case Operation.RESET_BUS:
        break;
      default:
        this.#complain(new GuestError(`operation ${operation} is not supported`));
        return Status.NOT_SUPPORTED;
    }
    this.#complain(new GuestError(`operation ${operation} is out of order`));
    return Status.INVALID_DEVICE_STATE;
  }

  #offerSubchannels(count: number): void {
    const { bus, offer } = this.#controller;
    if (!bus || count > Math.min(MAX_SUBCHANNELS, bus.freeChannels)) {
      throw new GuestError(`${count} sub-channels are too many`);
    }
    for (let subchannel = 1; subchannel <= count; subchannel++) {
      const device: VmbusDevice = {
        offer: { ...offer, subchannel },
        decoder: storageDecoder,
        open: (channel, saved) => {
          const queue = this.#addQueue(subchannel, channel, saved);
          return {
            poll: () => queue.poll(),
            close: () => this.#closeQueue(queue),
            settle: () => this.#settleQueue(queue),
            save: () => queue.save(),
          };
        },
      };
      this.#subchannels.push(device);
      bus.offer(device);
    }
  }

  /** Host I/O cannot be cancelled, so a reset ends when all that came before it has been answered. */
  #reset(number?: number): Outcome {
    this.#controller.counts.resets++;
    for (const [key, lun] of this.#controller.luns) {
      if (number !== undefined && key !== number) continue;
      lun.hurry();
      lun.unit.reset();
    }
    const drained = Promise.all(Array.from(this.#queues.values(), (queue) => queue.drained(number)));
    return { pending: drained.then(() => undefined) };
  }

  #execute(packet: Packet, reply: Uint8Array): Outcome {
    const srb = Srb.read(packet.payload, Header.size);
    const { command, written } = prepareSrb(srb, packet, this.#controller.memory);
    this.#controller.counts.requests++;
    this.#scanned = true;
    const length = Math.min(srb.transferLength, MAX_TRANSFER);
    // Even a read that failed, or that nobody waits for any more, may have changed the pages.
    const markWritten = (): void => written.forEach((range) => range.markWritten());
    try {
      const transferred = this.#route(srb, command);
      if (typeof transferred !== "number") {
        const replied = transferred.then(
          (moved) => writeSuccess(reply, moved),
          (error: unknown) => writeFailure(reply, error),
        );
        return { length, lun: srb.lun, pending: replied.then(markWritten) };
      }
      writeSuccess(reply, transferred);
    } catch (error) {
      writeFailure(reply, error);
    }
    markWritten();
    return { length };
  }

  #route({ path, target, lun }: SrbFields, command: ScsiCommand): Transferred {
    // Guests probe several paths and targets. The others answer as targets with no disks.
    if (path !== 0 || target !== 0) return executeOnTarget(NO_UNITS, lun, command);
    if (command.cdb[0] === Opcode.REPORT_LUNS) this.#noteScan();
    else if (this.#retired.has(lun)) this.#checkRetired(lun, command);
    return executeOnTarget(this.#controller.luns, lun, command);
  }

  #noteScan(): void {
    if (this.#scansToRepeat === 0) return;
    this.#scansToRepeat--;
    queueMicrotask(() => this.busChanged());
  }

  /** A command that was meant for the old disk must not reach the new one. A driver's first command to a new disk is an INQUIRY. */
  #checkRetired(lun: number, { cdb: [opcode, flags] }: ScsiCommand): void {
    const isProbe = opcode === Opcode.INQUIRY && flags === 0;
    if (!isProbe) this.#scansToRepeat = SCANS_AFTER_REFUSAL;
    if (!this.#controller.luns.has(lun)) return;
    if (isProbe) return void this.#retired.delete(lun);
    queueMicrotask(() => this.busChanged());
    throw new CheckCondition(Sense.LUN_NOT_SUPPORTED);
  }

  #complain(error: unknown): void {
    if (!(error instanceof GuestError)) throw error;
    this.#controller.counts.badPackets++;
    log.warn(error.message);
  }
}
