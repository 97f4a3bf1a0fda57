import { GuestError } from "../../base/errors.ts";
import type { InspectNode } from "../../base/inspect.ts";
import { logger } from "../../base/log.ts";
import type { GuestMemory } from "../../memory/guest-memory.ts";
import type { LockedRange } from "../../memory/locked.ts";
import type { Channel } from "../../vmbus/channel.ts";
import type { ChannelHandler } from "../../vmbus/device.ts";
import { PacketType } from "../../vmbus/protocol.ts";
import type { OutgoingPacket, Packet } from "../../vmbus/ring.ts";
import { MAX_TRANSFER, type Transferred } from "../scsi/command.ts";
import type { ScsiDisk } from "../scsi/scsi-disk.ts";
import { executeOnTarget } from "../scsi/target.ts";
import {
  Header,
  Operation,
  PACKET_SIZE,
  Properties,
  PROTOCOL_VERSIONS,
  ProtocolVersion,
  Srb,
  SrbStatus,
  Status,
} from "./protocol.ts";
import { prepareSrb, writeFailure, writeRefusal, writeSuccess } from "./srb.ts";

const log = logger("storvsp");

/** Further requests wait in the guest's ring. */
export const MAX_IN_FLIGHT = 256;
/** The work in one turn of the event loop, in bytes moved, so that a busy guest cannot hold the thread. */
const TURN_BUDGET = 64 * 1024 * 1024;
/** What any packet counts for, besides its data. */
const PACKET_COST = 16 * 1024;

const NO_UNITS: ReadonlyMap<number, ScsiDisk> = new Map();

/** A request whose disk has not finished. */
interface Request {
  readonly lun: number;
  /** Resolves when the disk has let go of the guest's pages, and the reply is queued. */
  readonly done: Promise<void>;
}

/** The conversation with one driver, from the opening of the channel until its closing. */
export class StorageSession implements ChannelHandler {
  readonly #channel: Channel;
  readonly #memory: GuestMemory;
  readonly #units: ReadonlyMap<number, ScsiDisk>;
  #state: "opened" | "negotiating" | "ready" | "closed" = "opened";
  #version: number | undefined;
  readonly #inFlight = new Set<Request>();
  /** Replies that wait for room in the ring. No request is read meanwhile, which bounds them. */
  readonly #outbox: OutgoingPacket[] = [];
  /** The reply to a reset, held until all that came before it has been answered. */
  #reset: OutgoingPacket | undefined;
  #busChanged = false;
  #budget = TURN_BUDGET;
  #nextTurn: ReturnType<typeof setTimeout> | undefined;
  readonly #counts = { requests: 0, resets: 0, badPackets: 0 };

  constructor(channel: Channel, memory: GuestMemory, units: ReadonlyMap<number, ScsiDisk>) {
    this.#channel = channel;
    this.#memory = memory;
    this.#units = units;
  }

  poll(): void {
    while (this.#state !== "closed" && this.#sendQueued()) {
      if (this.#reset || this.#inFlight.size >= MAX_IN_FLIGHT) return;
      if (this.#budget <= 0) return this.#yield();
      const packet = this.#channel.receive();
      if (!packet) {
        // Requests in flight may complete in microtasks, and so call again within this turn.
        if (this.#inFlight.size === 0) this.#budget = TURN_BUDGET;
        return;
      }
      this.#budget -= PACKET_COST;
      this.#handle(packet);
    }
  }

  close(): void | Promise<void> {
    this.#state = "closed";
    this.#outbox.length = 0;
    clearTimeout(this.#nextTurn);
    if (this.#inFlight.size > 0) return this.drained();
  }

  /** Resolves when the requests now in flight, on one LUN or on all, have ended. */
  async drained(lun?: number): Promise<void> {
    const requests = [...this.#inFlight].filter((request) => lun === undefined || request.lun === lun);
    await Promise.all(requests.map((request) => request.done));
  }

  /** Makes the guest look for disks that have come or gone. */
  busChanged(): void {
    // A driver that has sent no command has its first scan ahead, and Linux has no work queue for this yet.
    if (this.#counts.requests === 0) return;
    this.#busChanged = true;
    this.poll();
  }

  inspect(): InspectNode {
    return {
      state: this.#state,
      version: this.#version && `${this.#version >> 8}.${this.#version & 0xff}`,
      inFlight: this.#inFlight.size,
      waitingForRoom: this.#outbox.length,
      ...this.#counts,
    };
  }

  #yield(): void {
    this.#nextTurn ??= setTimeout(() => {
      this.#nextTurn = undefined;
      this.#budget = TURN_BUDGET;
      this.poll();
    });
  }

  /** Returns whether everything that is due has been sent. */
  #sendQueued(): boolean {
    if (this.#reset && this.#inFlight.size === 0) {
      this.#outbox.push(this.#reset);
      this.#reset = undefined;
    }
    for (let packet = this.#outbox[0]; packet; packet = this.#outbox[0]) {
      if (!this.#channel.send(packet)) return false;
      this.#outbox.shift();
    }
    if (this.#busChanged) {
      const payload = new Uint8Array(PACKET_SIZE);
      Header.write(payload, { operation: Operation.ENUMERATE_BUS });
      this.#busChanged = !this.#channel.send({ type: PacketType.IN_BAND, payload });
    }
    return !this.#busChanged;
  }

  #handle(packet: Packet): void {
    if (packet.type !== PacketType.IN_BAND && packet.type !== PacketType.GPA_DIRECT) {
      return this.#complain(new GuestError(`a packet of type ${packet.type} is not a request`));
    }
    // The reply is the request with its outcome filled in.
    const payload = new Uint8Array(PACKET_SIZE);
    payload.set(packet.payload.subarray(0, PACKET_SIZE));
    const reply = { type: PacketType.COMPLETION, transactionId: packet.transactionId, payload };
    Header.write(payload, { operation: Operation.COMPLETE_IO, flags: 0, status: Status.SUCCESS });
    let operation: number | undefined;
    try {
      operation = Header.read(packet.payload).operation;
      if (operation === Operation.EXECUTE_SRB && this.#state === "ready") return this.#execute(packet, reply);
      Header.write(payload, { status: this.#control(operation, packet, reply) });
    } catch (error) {
      this.#complain(error);
      Header.write(payload, { status: Status.INVALID_PARAMETER });
    }
    // Linux judges a SCSI request by its SRB status alone.
    if (operation === Operation.EXECUTE_SRB) writeRefusal(payload, SrbStatus.INVALID_REQUEST);
    if (reply !== this.#reset) this.#outbox.push(reply);
  }

  /** Handles all but SCSI commands, and returns the status. */
  #control(operation: number, packet: Packet, reply: OutgoingPacket): number {
    switch (operation) {
      case Operation.BEGIN_INITIALIZATION:
        if (this.#state !== "opened") break;
        this.#state = "negotiating";
        return Status.SUCCESS;
      case Operation.QUERY_PROTOCOL_VERSION: {
        if (this.#state !== "negotiating") break;
        const { version } = ProtocolVersion.read(packet.payload, Header.size);
        if (!PROTOCOL_VERSIONS.includes(version)) return Status.REVISION_MISMATCH;
        this.#version = version;
        return Status.SUCCESS;
      }
      case Operation.QUERY_PROPERTIES:
        if (this.#version === undefined) break;
        Properties.write(reply.payload.fill(0, Header.size), { maxTransfer: MAX_TRANSFER }, Header.size);
        return Status.SUCCESS;
      case Operation.END_INITIALIZATION:
        if (this.#state !== "negotiating" || this.#version === undefined) break;
        this.#state = "ready";
        return Status.SUCCESS;
      case Operation.RESET_LUN:
      case Operation.RESET_ADAPTER:
      case Operation.RESET_BUS:
        if (this.#state !== "ready") break;
        // Host I/O cannot be cancelled, and a disk has no other state to reset.
        this.#counts.resets++;
        this.#reset = reply;
        return Status.SUCCESS;
      case Operation.EXECUTE_SRB:
        break;
      default:
        this.#complain(new GuestError(`operation ${operation} is not supported`));
        return Status.NOT_SUPPORTED;
    }
    this.#complain(new GuestError(`operation ${operation} is out of order`));
    return Status.INVALID_DEVICE_STATE;
  }

  #execute(packet: Packet, reply: OutgoingPacket): void {
    const srb = Srb.read(packet.payload, Header.size);
    const { command, written } = prepareSrb(srb, packet, this.#memory);
    this.#counts.requests++;
    this.#budget -= Math.min(srb.transferLength, MAX_TRANSFER);
    // Guests probe several paths and targets. The others answer as targets with no disks.
    const units = srb.path === 0 && srb.target === 0 ? this.#units : NO_UNITS;
    let transferred: Transferred;
    try {
      transferred = executeOnTarget(units, srb.lun, command);
    } catch (error) {
      writeFailure(reply.payload, error);
      return this.#finish(reply, written);
    }
    if (typeof transferred === "number") {
      writeSuccess(reply.payload, transferred);
      return this.#finish(reply, written);
    }
    const outcome = transferred.then(
      (length) => writeSuccess(reply.payload, length),
      (error: unknown) => writeFailure(reply.payload, error),
    );
    const request: Request = {
      lun: srb.lun,
      done: outcome.then(() => {
        this.#inFlight.delete(request);
        this.#finish(reply, written);
        this.poll();
      }),
    };
    this.#inFlight.add(request);
  }

  /** Even a read that failed, or that nobody waits for any more, may have changed the pages. */
  #finish(reply: OutgoingPacket, written: readonly LockedRange[]): void {
    for (const range of written) range.markWritten();
    if (this.#state !== "closed") this.#outbox.push(reply);
  }

  #complain(error: unknown): void {
    if (!(error instanceof GuestError)) throw error;
    this.#counts.badPackets++;
    log.warn(error.message);
  }
}
