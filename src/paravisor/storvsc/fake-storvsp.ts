import { PAGE_SIZE, parseSize } from "../../base/size.ts";
import { nameIn } from "../../base/trace.ts";
import { CheckCondition, MAX_TRANSFER, reply as giveData } from "../../devices/storage/scsi/command.ts";
import { Sense } from "../../devices/storage/scsi/protocol.ts";
import { executeOnTarget } from "../../devices/storage/scsi/target.ts";
import { StorageController } from "../../devices/storage/storvsp/controller.ts";
import { Header, Operation, Properties, ProtocolVersion, Srb, Status } from "../../devices/storage/storvsp/protocol.ts";
import { prepareSrb, writeFailure, writeSuccess } from "../../devices/storage/storvsp/srb.ts";
import { OverlayDisk } from "../../disk/layers/overlay-disk.ts";
import { GuestMemory } from "../../memory/guest-memory.ts";
import { PagedRange } from "../../memory/paged-range.ts";
import type { Channel } from "../../vmbus/channel.ts";
import type { RingSizes } from "../../vmbus/client.ts";
import { DirectSynic } from "../../vmbus/direct-synic.ts";
import { DmaMemory } from "../../vmbus/dma-memory.ts";
import { parseGpaDirect } from "../../vmbus/gpa-ranges.ts";
import { PacketType } from "../../vmbus/protocol.ts";
import type { OutgoingPacket, Packet } from "../../vmbus/ring.ts";
import { VmbusServer } from "../../vmbus/server.ts";
import { StorvscManager } from "./manager.ts";
import { formatVersion, VERSIONS } from "./negotiate.ts";

export interface FakeDisk {
  /** The disk's size, in bytes or like "64M". The disk takes memory only as it is written. */
  size: string | number;
  sectorSize?: 512 | 4096;
  readOnly?: boolean;
  optical?: boolean;
}

export interface FakeOptions {
  /** The disks, keyed by LUN. */
  disks?: Readonly<Record<number, FakeDisk>>;
  /** The protocol versions that it has, such as ["5.1"] for an old host. The default is all. */
  versions?: readonly string[];
  /** The most bytes that it moves for one request. */
  maxTransfer?: number;
}

/** A packet that the fake has received. */
export interface FakeRequest {
  /** Such as "EXECUTE_SRB" or "BEGIN_INITIALIZATION". */
  readonly operation: string;
  readonly transactionId: bigint;
  readonly packet: Uint8Array;
  /** This field and those below it are set only for SCSI commands. */
  readonly lun?: number;
  readonly cdb?: Uint8Array;
  readonly transferLength?: number;
  /** Whether the data is in a `guestBuffer`, and not in a bounce buffer. */
  readonly inGuestMemory?: boolean;
}

/** What to do instead of serving a request. `sense` is a key, a code and a qualifier, a byte each. */
export type FakeAnswer = { sense: number } | { data: Uint8Array } | { status: number } | { payload: Uint8Array };

const GUEST_SIZE = 16 * 1024 * 1024;
const POOL = { gpa: GUEST_SIZE, length: 4 * 1024 * 1024 };
const NEGOTIATION = [
  Operation.BEGIN_INITIALIZATION,
  Operation.QUERY_PROTOCOL_VERSION,
  Operation.QUERY_PROPERTIES,
  Operation.END_INITIALIZATION,
];

/** A host with one storage controller and disks in memory, on this thread. It can be slow, failing, out of order or old. */
export class FakeStorvsp {
  /** Every packet so far. */
  readonly requests: FakeRequest[] = [];
  /** How long each SCSI command takes. */
  delayMs = 0;
  /** If true, commands that arrive together are answered in reverse order. */
  outOfOrder = false;
  /** Sees each request first, and may answer it. */
  intercept: ((request: FakeRequest) => FakeAnswer | undefined) | undefined;
  readonly #options: FakeOptions;
  readonly #memory = GuestMemory.allocate(GUEST_SIZE + POOL.length);
  readonly #synic = new DirectSynic();
  readonly #controller = new StorageController({ memory: this.#memory });
  readonly #disks = new Map<number, OverlayDisk>();
  readonly #outbox: OutgoingPacket[] = [];
  #manager: StorvscManager | undefined;
  #channel: Channel | undefined;
  #step = 0;
  #paused = false;
  #nextPage = 0;

  constructor(options: FakeOptions = {}) {
    this.#options = options;
    for (const [lun, { size, sectorSize = 512, readOnly, optical }] of Object.entries(options.disks ?? { 0: { size: "64M" } })) {
      const disk = OverlayDisk.empty(sectorSize, Math.ceil(parseSize(size) / sectorSize), readOnly);
      this.#disks.set(Number(lun), disk);
      if (optical) this.#controller.attachDvd(Number(lun), disk);
      else this.#controller.attach(Number(lun), disk);
    }
    new VmbusServer({ memory: this.#memory, synic: this.#synic }).offer({
      offer: this.#controller.offer,
      open: (channel) => {
        this.#channel = channel;
        this.#step = this.#outbox.length = 0;
        return { poll: () => this.#poll(), close: () => undefined };
      },
    });
  }

  /** While it is paused, it leaves requests in the ring, which can then fill up. */
  get paused(): boolean {
    return this.#paused;
  }

  set paused(paused: boolean) {
    this.#paused = paused;
    this.#poll();
  }

  /**
   * Connects a new manager to this host, and stops any earlier one. Given `state`, the new manager takes over from the one that saved it.
   */
  async connect({ rings, state }: { rings?: RingSizes; state?: Uint8Array } = {}): Promise<StorvscManager> {
    this.#manager?.abandon();
    const client = this.#synic.newClient(new DmaMemory(this.#memory, POOL));
    const manager = (this.#manager = new StorvscManager(client, rings));
    if (state) manager.restore(state);
    else await client.connect();
    return manager;
  }

  /** A new buffer in guest memory, which the driver passes on without a copy. There are 16 MiB in all. */
  guestBuffer(length: number): Uint8Array {
    const pages = Array.from({ length: Math.ceil(length / PAGE_SIZE) }, (_, i) => this.#nextPage + i);
    if ((this.#nextPage + pages.length) * PAGE_SIZE > GUEST_SIZE) throw new RangeError("the fake's guest memory is used up");
    this.#nextPage += pages.length;
    return this.#memory.lockRange(new PagedRange(0, length, pages), "write").views[0] ?? new Uint8Array();
  }

  /** The disk's next command meets UNIT ATTENTION. */
  async resize(lun: number, size: string | number): Promise<void> {
    const disk = this.#disks.get(lun);
    if (!disk) throw new RangeError(`LUN ${lun} has no disk`);
    await disk.resize(Math.ceil(parseSize(size) / disk.sectorSize));
    this.#controller.resized(lun);
  }

  /** Sends a completion that nothing asked for. */
  complete(transactionId: bigint, payload: Uint8Array): void {
    this.#outbox.push({ type: PacketType.COMPLETION, transactionId, payload });
    this.#poll();
  }

  #poll(): void {
    const channel = this.#channel;
    if (!channel) return;
    while (this.#outbox[0] && channel.send(this.#outbox[0])) this.#outbox.shift();
    const packets: Packet[] = [];
    for (let packet; !this.#paused && (packet = channel.receive());) {
      packets.push({ ...packet, extension: packet.extension.slice(), payload: packet.payload.slice() });
    }
    const served = packets.map((packet) => ({ packet, request: this.#record(packet) }));
    for (const { packet, request } of this.outOfOrder ? served.reverse() : served) {
      void this.#answer(packet, request).then((payload) => channel === this.#channel && this.complete(packet.transactionId, payload));
    }
  }

  #record({ type, transactionId, extension, payload }: Packet): FakeRequest {
    const number = Header.read(payload).operation;
    const operation = nameIn(Operation, number) ?? String(number);
    const { lun, cdbOrSense, cdbLength, transferLength } = Srb.read(payload, Header.size);
    const inGuestMemory = type === PacketType.GPA_DIRECT && parseGpaDirect(extension)[0]!.pages[0]! * PAGE_SIZE < GUEST_SIZE;
    const scsi = number === Operation.EXECUTE_SRB && { lun, cdb: cdbOrSense.subarray(0, cdbLength), transferLength, inGuestMemory };
    const request = { operation, transactionId, packet: payload, ...scsi };
    this.requests.push(request);
    return request;
  }

  async #answer(packet: Packet, request: FakeRequest): Promise<Uint8Array> {
    const answer = this.intercept?.(request);
    if (answer && "payload" in answer) return answer.payload;
    const reply = packet.payload.slice();
    Header.write(reply, { operation: Operation.COMPLETE_IO, flags: 0, status: Status.SUCCESS });
    if (answer && "status" in answer) Header.write(reply, answer);
    else if (request.cdb) await this.#execute(packet, reply, answer);
    else Header.write(reply, { status: this.#control(Header.read(packet.payload).operation, reply) });
    return reply;
  }

  #control(operation: number, reply: Uint8Array): number {
    if (operation === Operation.RESET_LUN) return Status.SUCCESS;
    if (operation !== NEGOTIATION[this.#step]) return Status.INVALID_DEVICE_STATE;
    if (operation === Operation.QUERY_PROTOCOL_VERSION) {
      const versions = this.#options.versions ?? VERSIONS.map(formatVersion);
      if (!versions.includes(formatVersion(ProtocolVersion.read(reply, Header.size).version))) return Status.REVISION_MISMATCH;
    }
    if (operation === Operation.QUERY_PROPERTIES)
      Properties.write(reply, { maxTransfer: this.#options.maxTransfer ?? MAX_TRANSFER }, Header.size);
    this.#step++;
    return Status.SUCCESS;
  }

  async #execute(packet: Packet, reply: Uint8Array, answer: { sense: number } | { data: Uint8Array } | undefined): Promise<void> {
    const channel = this.#channel;
    if (this.delayMs > 0) await new Promise((resolve) => setTimeout(resolve, this.delayMs));
    const srb = Srb.read(packet.payload, Header.size);
    const { command } = prepareSrb(srb, packet, this.#memory);
    try {
      if (answer && "sense" in answer) throw new CheckCondition(answer.sense as Sense);
      if (channel !== this.#channel || this.#step < NEGOTIATION.length) throw new CheckCondition(Sense.ABORTED);
      writeSuccess(
        reply,
        answer ? giveData(command, answer.data, Infinity) : await executeOnTarget(this.#controller.luns, srb.lun, command),
      );
    } catch (error) {
      writeFailure(reply, error);
    }
  }
}
