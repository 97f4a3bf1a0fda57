import { create } from "@bufbuild/protobuf";
import { checkState } from "../../base/saved-state.ts";
import type { GuestMemory } from "../../memory/guest-memory.ts";
import { AddressSpace, encodePointers } from "./address-space.ts";
import { type Call, callGuest, type GuestCall, type Outcome } from "./call.ts";
import { Routine, spareList, Spares, thunkOffset } from "./code.ts";
import { Events } from "./events.ts";
import type { FatVolume } from "./fat/volume.ts";
import { Handles } from "./handles.ts";
import type { FirmwareHost } from "./host.ts";
import { MemoryType, Pages } from "./pages.ts";
import { Pool } from "./pool.ts";
import { plain, type Saved } from "./saved.ts";
import * as pb from "./state_pb.ts";
import { fail } from "./status.ts";

/** A function of the firmware that a guest can call. */
export type Service = (fw: Firmware, call: Call) => Outcome | Promise<Outcome>;
/** The services of one table or protocol, in the order of its function pointers. */
export type ServiceTable = Readonly<Record<string, Service>>;

/** The numbers that the services' thunks carry. The firmware is handed them, because every service depends on the firmware. */
export interface ServiceNumbers {
  of(service: Service): number;
  firstOf(table: ServiceTable): number;
  /** The number of the service that runs the notification functions that are due. */
  readonly notify: number;
}

/** Handles and events are numbered as aligned pointers would be, and no number is used twice. */
const ID_STEP = 8;
/** A loader whose polls have found nothing this many times in a row is just waiting, so the host may sleep before it answers. */
const POLLS_BEFORE_IDLING = 64;
const POLL_IDLE_MS = 4;

/** Everything that the services share during one boot. */
export class Firmware {
  readonly host: FirmwareHost;
  readonly memory: GuestMemory;
  readonly space: AddressSpace;
  readonly globals: Saved<pb.Globals>;
  readonly pages: Pages;
  readonly pool: Pool;
  readonly events: Events;
  readonly handles: Handles;
  /** The loaded images, by handle. */
  readonly images: Map<number, Saved<pb.Image>>;
  readonly devices: Saved<pb.BlockDevice>[];
  /** The open files, by the address of their protocol. */
  readonly files: Map<number, Saved<pb.OpenFile>>;
  readonly keyNotifications: Saved<pb.KeyNotification>[];
  readonly candidates: Saved<pb.Candidate>[];
  readonly attempts: Saved<pb.Attempt>[];
  /** Only a machine with a TPM has one. */
  eventLog: Saved<pb.EventLog> | undefined;
  /** The FAT volumes, by the address of their block device. They are not saved, because they hold only what can be read again. */
  readonly volumes = new Map<number, FatVolume>();
  /** How many polls in a row have found nothing. The dispatcher sets it to zero after any other kind of call. */
  emptyPolls = 0;
  readonly #numbers: ServiceNumbers;

  constructor(host: FirmwareHost, numbers: ServiceNumbers, state: pb.UefiState) {
    checkState(state.globals, "the firmware");
    this.host = host;
    this.#numbers = numbers;
    this.memory = host.memory;
    this.globals = state.globals;
    this.space = new AddressSpace(host.memory, () => (this.globals.exited ? host.pageTables() : undefined));
    this.pages = new Pages(state.pages, state.mapKey);
    this.pool = new Pool(this.pages, state.pool, ({ start, type, blockSize }) => {
      host.memory.writeU8(this.globals.spares + Spares.listByChunk + start / Spares.chunkSize, spareList(type, blockSize));
    });
    this.events = new Events(state.events, state.queue, state.tpl);
    this.handles = new Handles(state.interfaces, state.registrations, this.events, () => this.nextId());
    this.images = new Map(state.images.map((image) => [image.handle, image]));
    this.devices = state.devices;
    this.files = new Map(state.files.map((file) => [file.address, file]));
    this.keyNotifications = state.keyNotifications;
    this.candidates = state.candidates;
    this.attempts = state.attempts;
    this.eventLog = state.eventLog;
  }

  toState(): pb.UefiState {
    const { globals, pages, pool, events, handles, devices, keyNotifications, candidates, attempts } = this;
    return create(pb.UefiStateSchema, {
      globals: plain(globals),
      pages: pages.ranges,
      mapKey: pages.key,
      pool: [...pool.chunks.values()],
      interfaces: handles.interfaces.map(plain),
      registrations: handles.registrations,
      events: [...events.all.values()],
      queue: [...events.queue],
      tpl: events.tpl,
      images: [...this.images.values()],
      devices,
      files: [...this.files.values()],
      keyNotifications,
      candidates,
      attempts,
      eventLog: this.eventLog && plain(this.eventLog),
      nvram: this.host.nvram().save(),
    });
  }

  nextId(): number {
    if (this.globals.lastId + ID_STEP >= 2 ** 32) fail("OUT_OF_RESOURCES", "the numbers for handles and events are used up");
    return (this.globals.lastId += ID_STEP);
  }

  /** Copies bytes into a new block of the pool, and returns its address. */
  store(bytes: Uint8Array, type = MemoryType.bootData): number {
    const address = this.pool.allocate(type, bytes.length);
    this.memory.write(address, bytes);
    return address;
  }

  /** The address at which a guest calls the service. */
  entry(service: Service): number {
    return this.#thunk(this.#numbers.of(service));
  }

  entries(table: ServiceTable): number[] {
    return Object.keys(table).map((_, index) => this.#thunk(this.#numbers.firstOf(table) + index));
  }

  /** Stores a structure of words in the pool. A table among the members is expanded to the addresses of its functions. */
  storeInterface(...members: (number | ServiceTable)[]): number {
    return this.store(encodePointers(members.flatMap((member) => (typeof member === "number" ? member : this.entries(member)))));
  }

  routine(name: keyof typeof Routine): number {
    return this.globals.code + Routine[name];
  }

  /** Runs the notification functions that are due, and then continues the service at `step`. */
  afterNotifications(step: number): GuestCall {
    return callGuest(step, this.events.due() ? this.#thunk(this.#numbers.notify) : this.routine("nothing"));
  }

  /** Sleeps for `ms`, or until the next timer is due if that is sooner. */
  async idle(ms: number): Promise<void> {
    const now = this.host.now();
    const wait = Math.min(ms, this.events.expire(() => now) - now);
    if (wait > 0) await this.host.sleep(wait);
  }

  async idleIfPolling(): Promise<void> {
    if (++this.emptyPolls > POLLS_BEFORE_IDLING) await this.idle(POLL_IDLE_MS);
  }

  #thunk(service: number): number {
    return this.globals.code + thunkOffset(service);
  }
}
