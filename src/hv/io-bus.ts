// Routes the guest's port and MMIO accesses to the devices that have claimed them.
import { ConfigError, GuestError } from "../base/errors.ts";
import { hex, type InspectNode } from "../base/inspect.ts";
import { logger } from "../base/log.ts";
import {
  MAX_MMIO_CLAIMS,
  MAX_POSTED_REGISTERS,
  MMIO_CLAIMS,
  MMIO_CLAIM_SIZE,
  PORT_CLAIMS,
  POSTED_COUNT,
  POSTED_MARKS,
  POSTED_OFFSET,
  POSTED_SIZE,
  POSTED_VALUES,
  POSTED_WRITES,
} from "../abi/hv-shared.ts";
import type { HvMemory } from "./hv-memory.ts";

/** Sizes are in bytes. The processor waits for each access, and for the promise if one is returned. */
export interface PortDevice {
  read(port: number, size: number): number | Promise<number>;
  write(port: number, value: number, size: number): void | Promise<void>;
}

/** The same for memory-mapped registers. `offset` counts from the start of the device's range. */
export interface MmioDevice {
  read(offset: number, size: number): bigint | Promise<bigint>;
  write(offset: number, value: bigint, size: number): void | Promise<void>;
  readonly posted?: PostedRegisters;
}

/**
 * A run of 32-bit registers, such as doorbells, whose writes the processor does not wait for. Of several writes to one register, the device
 * may see only the last, and it may see that twice. It sees them before any later access that does wait.
 */
export interface PostedRegisters {
  readonly offset: number;
  readonly count: number;
  /** `index` counts from the first of the registers. */
  write(index: number, value: number): void;
}

/** A range that a device answers for, until it is closed. */
export interface Claim {
  close(): void;
}

interface Range<Device> {
  readonly start: number;
  readonly length: number;
  readonly device: Device;
}

/** What an access that nothing answers reads as. */
const ALL_ONES = 0xffff_ffff_ffff_ffffn;
const PORT_COUNT = 0x1_0000;
const log = logger("io");

function describe({ start, length }: Range<unknown>): string {
  return `${hex(start)}-${hex(start + length - 1)}`;
}

function rangeAt<Device>(ranges: readonly (Range<Device> | undefined)[], address: number): Range<Device> | undefined {
  return ranges.find((range) => range && address >= range.start && address - range.start < range.length);
}

function checkFree(kind: string, ranges: readonly (Range<unknown> | undefined)[], range: Range<unknown>, limit: number): void {
  const { start, length } = range;
  if (!Number.isInteger(start) || !Number.isInteger(length) || start < 0 || length <= 0 || start + length > limit) {
    throw new ConfigError(`${length} ${kind} from ${start} are out of range`);
  }
  const taken = ranges.find((other) => other && other.start < start + length && start < other.start + other.length);
  if (taken) throw new ConfigError(`${kind} ${describe(range)} overlap ${describe(taken)}`);
}

/** If a device throws a `GuestError`, only that access fails, and the machine goes on. */
function excuse(error: unknown): undefined {
  if (!(error instanceof GuestError)) throw error;
  log.warn(error.message);
  return undefined;
}

function guarded<Result>(access: () => Result | Promise<Result>): Result | undefined | Promise<Result | undefined> {
  try {
    const result = access();
    return result instanceof Promise ? result.catch(excuse) : result;
  } catch (error) {
    return excuse(error);
  }
}

/** The ports and addresses that the VMM's devices answer for. The processor exits for no others. */
export class IoBus {
  readonly #hv: HvMemory;
  #ports: Range<PortDevice>[] = [];
  /** Indexed as `MMIO_CLAIMS` is. */
  readonly #mmio = Array.from<Range<MmioDevice> | undefined>({ length: MAX_MMIO_CLAIMS });
  /** The posted registers, by the address of their entry in `POSTED_WRITES`. */
  readonly #posted = new Map<number, PostedRegisters>();

  constructor(hv: HvMemory) {
    this.#hv = hv;
  }

  addPorts(start: number, length: number, device: PortDevice): Claim {
    const range = { start, length, device };
    checkFree("ports", this.#ports, range, PORT_COUNT);
    this.#ports.push(range);
    this.#publishPorts();
    return {
      close: () => {
        this.#ports = this.#ports.filter((other) => other !== range);
        this.#publishPorts();
      },
    };
  }

  addMmio(start: number, length: number, device: MmioDevice): Claim {
    const range = { start, length, device };
    checkFree("addresses", this.#mmio, range, Number.MAX_SAFE_INTEGER);
    const index = this.#mmio.indexOf(undefined);
    if (index < 0) throw new ConfigError(`a partition has at most ${MAX_MMIO_CLAIMS} MMIO ranges`);
    const entry = MMIO_CLAIMS + index * MMIO_CLAIM_SIZE;
    const postedEntry = POSTED_WRITES + index * POSTED_SIZE;
    this.#mmio[index] = range;
    this.#publishPosted(postedEntry, device.posted);
    this.#hv.setU64(entry, BigInt(start));
    this.#hv.setU64(entry + 8, BigInt(length));
    return {
      close: () => {
        if (this.#mmio[index] !== range) return;
        this.#hv.setU64(entry + 8, 0n);
        this.#mmio[index] = undefined;
        this.#posted.delete(postedEntry);
      },
    };
  }

  async readPort(port: number, size: number): Promise<bigint> {
    const value = await guarded(() => rangeAt(this.#ports, port)?.device.read(port, size));
    return value === undefined ? ALL_ONES : BigInt(value);
  }

  async writePort(port: number, value: number, size: number): Promise<void> {
    await guarded(() => rangeAt(this.#ports, port)?.device.write(port, value, size));
  }

  /** Hands the devices the writes that the processors have posted. */
  deliverPosted(): void {
    for (const [entry, registers] of this.#posted) {
      for (let marks = this.#hv.take(entry + POSTED_MARKS); marks !== 0;) {
        const index = 31 - Math.clz32(marks);
        marks ^= 1 << index;
        if (index < registers.count) void guarded(() => registers.write(index, this.#hv.u32(entry + POSTED_VALUES + index * 4)));
      }
    }
  }

  async readMmio(gpa: number, size: number): Promise<bigint> {
    this.deliverPosted();
    const range = rangeAt(this.#mmio, gpa);
    return (await guarded(() => range?.device.read(gpa - range.start, size))) ?? ALL_ONES;
  }

  /** Returns a promise only if the device does. Otherwise the processor goes on at once, before any work that the write starts. */
  writeMmio(gpa: number, value: bigint, size: number): void | Promise<void> {
    this.deliverPosted();
    const range = rangeAt(this.#mmio, gpa);
    return guarded(() => range?.device.write(gpa - range.start, value, size));
  }

  inspect(): InspectNode {
    return { ports: this.#ports.map(describe), mmio: this.#mmio.flatMap((range) => (range ? [describe(range)] : [])) };
  }

  #publishPosted(entry: number, registers: PostedRegisters | undefined): void {
    this.#hv.setU32(entry + POSTED_OFFSET, registers?.offset ?? 0);
    this.#hv.setU32(entry + POSTED_COUNT, Math.min(registers?.count ?? 0, MAX_POSTED_REGISTERS));
    this.#hv.setU32(entry + POSTED_MARKS, 0);
    if (registers) this.#posted.set(entry, registers);
  }

  #publishPorts(): void {
    const bitmap = new Uint8Array(PORT_COUNT / 8);
    for (const { start, length } of this.#ports) {
      for (let port = start; port < start + length; port++) bitmap[port >> 3]! |= 1 << (port & 7);
    }
    this.#hv.bytes(PORT_CLAIMS, bitmap.length).set(bitmap);
  }
}
