// Calls the firmware as a loader does, through its tables. It plays the part of the processor and of code.ts.

import { guidToBytes } from "../../../base/guid.ts";
import { MiB } from "../../../base/size.ts";
import { GuestMemory } from "../../../memory/guest-memory.ts";
import { MemoryLayout } from "../../../memory/layout.ts";
import { Nvram } from "../../nvram/variable-services.ts";
import { runBootManager } from "../boot-manager.ts";
import { Frame, Routine, thunkOffset } from "../code.ts";
import type { FirmwareHost, FirmwareScreen } from "../host.ts";
import { memoryMedium } from "../medium.ts";
import { BOOT_SERVICES } from "../services/boot-services.ts";
import { RUNTIME_SERVICES } from "../services/runtime-services.ts";
import { serviceNumber, SERVICES } from "../service-numbers.ts";
import { SystemTable, TableHeader } from "../tables.ts";
import { encodeUcs2 } from "../text.ts";
import { Uefi } from "../uefi.ts";

export const RAM_SIZE = 8 * MiB;
/** Below 640 KiB, which the firmware allocates last. */
const [SCRATCH, SCRATCH_END] = [0x1_0000, 0x8_0000];
/** Where a test's own functions seem to be. */
const FUNCTIONS = 0x7000_0000;
const controller = ["ba6163d9-04a1-4d29-b605-72e2ffb1dc7f", "00000000-0000-0000-0000-000000000001"] as const;
const MAX_DEPTH = 40;
const SHORTCUTS = { [Routine.stall]: "Stall", [Routine.allocatePool]: "AllocatePool", [Routine.freePool]: "FreePool" };

export type Word = number | bigint;
type GuestFunction = (...args: bigint[]) => unknown;

class Unwind {
  constructor(
    readonly slot: bigint,
    readonly status: bigint,
  ) {}
}

/** The loader has used up its exits. A real one would go on, for as long as it liked. */
export class OutOfExits extends Error {}

export class TestLoader {
  readonly memory: GuestMemory;
  readonly host: FirmwareHost;
  uefi: Uefi;
  nvram: Nvram;
  output = "";
  input: number[] = [];
  time = 0;
  crashed: string | undefined;
  power: string | undefined;
  warnings: string[] = [];
  cmdline = "";
  pageTables: bigint;
  exitsLeft = 100_000;
  /** Before each exit, the firmware is saved and a new one restored. */
  restless = false;
  /** Runs in place of any image's entry point. */
  onEntry: GuestFunction = () => 0;
  readonly systemTable: number;
  readonly #code: number;
  readonly #functions: GuestFunction[] = [];
  #stack: number;
  #scratch = SCRATCH;
  #depth = 0;

  constructor({
    disks = [] as Uint8Array[],
    dvd = false,
    nvram = new Nvram(),
    memory = GuestMemory.allocate(RAM_SIZE),
    screen = undefined as FirmwareScreen,
  } = {}) {
    this.memory = memory;
    this.nvram = nvram;
    this.host = {
      memory,
      secureBoot: false,
      screen,
      serial: {
        transmit: async (bytes) => void (this.output = (this.output + Buffer.from(bytes).toString()).slice(-100_000)),
        peek: (limit) => Uint8Array.from(this.input.slice(0, limit)),
        consume: (count) => void this.input.splice(0, count),
      },
      clock: { time: Date.UTC(2030, 1, 3, 4, 5, 6) },
      nvram: () => this.nvram,
      stackPointer: () => this.#stack,
      pageTables: () => this.pageTables,
      now: () => this.time,
      sleep: async (ms) => void (this.time += ms),
      drives: () =>
        disks.map((disk, lun) => ({
          lun,
          address: { controller, lun },
          dvd,
          medium: { ...memoryMedium(disk, dvd ? 2048 : 512), readOnly: dvd },
        })),
      directBoot: async () => ({ kernel: new Uint8Array(), initrd: new Uint8Array(), cmdline: this.cmdline }),
      warn: (message) => void this.warnings.push(message),
      power: (request) => void (this.power = request),
      crash: (message) => void (this.crashed = message),
    };
    this.uefi = new Uefi(this.host);
    const state = this.uefi.boot({ layout: new MemoryLayout([{ start: 0, end: RAM_SIZE, node: 0 }], { mmio: [] }) });
    [this.#stack, this.#code, this.pageTables] = [Number(state.rsp), Number(state.rip) - Routine.start, state.cr3];
    this.systemTable = Number(this.uefi.inspect().systemTable);
  }

  get system() {
    return this.memory.readPlain(this.systemTable, SystemTable);
  }

  thunk(service: number) {
    return this.#code + thunkOffset(service);
  }

  /** Runs the boot manager to its end. */
  boot() {
    return this.call(this.thunk(serviceNumber(runBootManager)));
  }

  /** A boot or run-time service, by its name in the specification. */
  service(name: string, ...args: Word[]) {
    const table = name in BOOT_SERVICES ? BOOT_SERVICES : RUNTIME_SERVICES;
    const address = table === BOOT_SERVICES ? this.system.bootServices : this.system.runtimeServices;
    const entry = this.word(address + TableHeader.size + Object.keys(table).indexOf(name) * 8);
    return this.call(entry, ...args);
  }

  /** The function at this place among the words of a protocol's structure. */
  method(protocol: number, index: number, ...args: Word[]) {
    return this.call(this.word(protocol + index * 8), protocol, ...args);
  }

  /** Places bytes, a string, or words in memory, where they stay for a good while. */
  put(value: Uint8Array | string | Word[]) {
    const bytes =
      typeof value === "string"
        ? encodeUcs2(value)
        : Array.isArray(value)
          ? new Uint8Array(BigUint64Array.from(value, BigInt).buffer)
          : value;
    if (this.#scratch + bytes.length > SCRATCH_END) this.#scratch = SCRATCH;
    const address = this.#scratch;
    this.memory.write(address, bytes);
    this.#scratch += Math.ceil(bytes.length / 8) * 8;
    return address;
  }

  guid(text: string) {
    return this.put(guidToBytes(text));
  }

  word(address: number) {
    return Number(this.memory.readU64(address));
  }

  function(run: GuestFunction) {
    return FUNCTIONS + this.#functions.push(run) - 1;
  }

  async call(target: Word, ...words: Word[]): Promise<bigint> {
    const args = words.map((word) => BigInt.asUintN(64, BigInt(word)));
    const offset = Number(target) - this.#code;
    const service = (offset - thunkOffset(0)) / (thunkOffset(1) - thunkOffset(0));
    if (SERVICES.has(service)) return this.#enter(service, args);
    if (offset in SHORTCUTS) return this.#enter(serviceNumber(BOOT_SERVICES[SHORTCUTS[offset]]), args);
    if (offset === Routine.leaveImage) throw new Unwind(args[0], args[1]);
    try {
      const run = offset === Routine.enterImage ? this.onEntry : this.#functions[Number(target) - FUNCTIONS];
      return BigInt(((await run?.(...args)) as Word | undefined) ?? 0);
    } catch (error) {
      if (error instanceof Unwind && offset === Routine.enterImage && error.slot === args[3]) return error.status;
      throw error;
    }
  }

  async #enter(service: number, args: bigint[]) {
    const stack = this.#stack;
    const rbp = stack - 16 - 8 * Math.max(args.length, 8);
    const frame = rbp - Frame.size;
    this.memory.write(
      rbp + 16,
      new Uint8Array(BigUint64Array.from({ ...args, length: Math.max(args.length, 8) }, (word) => word ?? 0n).buffer),
    );
    this.memory.writePlain(frame, Frame, { service, rbp: BigInt(rbp) });
    try {
      for (this.#depth++; ;) {
        if (--this.exitsLeft < 0 || this.#depth > MAX_DEPTH) throw new OutOfExits();
        if (this.restless) this.#migrate();
        this.#stack = frame;
        await this.uefi.write();
        const { target, result, outgoing } = this.memory.readPlain(frame, Frame);
        if (target === 0n) return result;
        this.memory.writeU64(frame + Frame.offsets.result, BigInt.asUintN(64, await this.call(target, ...outgoing)));
      }
    } finally {
      this.#depth--;
      this.#stack = stack;
    }
  }

  #migrate() {
    const state = this.uefi.save();
    this.nvram = new Nvram();
    this.uefi = new Uefi(this.host);
    this.uefi.restore(state);
  }
}
