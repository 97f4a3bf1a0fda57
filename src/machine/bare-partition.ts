import * as z from "zod";
import { toDotPath } from "zod/v4/core";
import { host } from "#host";
import { MAX_SLOTS } from "../abi/memory.ts";
import "../base/dispose.ts";
import { ConfigError, errorMessage } from "../base/errors.ts";
import { hex } from "../base/inspect.ts";
import { formatExactSize, GiB, parseSize } from "../base/size.ts";
import type { WorkerHandle } from "../host/host.ts";
import { ramBase } from "../memory/arenas.ts";
import { Pager } from "../memory/pager.ts";
import { createSharedMemory, sharedBuffer } from "../memory/shared-memory.ts";
import * as abi from "../abi/hv-shared.ts";
import { HvMemory } from "../hv/hv-memory.ts";
import { Partition, type Stop } from "../hv/partition.ts";
import type { Exit } from "../hv/vp.ts";
import { loadProcessor } from "./load.ts";
import { Interceptor } from "../hv/bare/intercepts.ts";
import { BareProcessor, type ProcessorOptions } from "../hv/bare/processor.ts";
import { CPU_MODEL, type CpuModel } from "../hv/cpu-model.ts";
import { Region, type RegionOptions, type RegionOwner } from "../hv/bare/region.ts";

export interface BarePartitionOptions {
  /** The most that its regions can hold together, up to "3G", which is the default. Only what is used takes memory. */
  memory?: string | number;
  cpu?: "jit" | "interpreter";
  /** The level of x86-64. The default is "v3". */
  cpuModel?: CpuModel;
  /** How many processors `createProcessor` can make, from 1 to 8. The default is 1. */
  cpus?: number;
  /** Only one processor runs at a time, as is always so if the host is not an x86 computer. */
  takeTurns?: boolean;
}

const MAX_MEMORY = 3 * GiB;
const ADDRESS_LIMIT = 2 ** 40;
/** The exits of claimed ranges go to the interceptor, so these are never called. */
const NO_PORTS = { read: (): number => 0, write(): void {} };
const NO_MMIO = { read: (): bigint => 0n, write(): void {} };

const size = z.union([z.string(), z.number()], "must be a size, like 4096 or 2M");
const Options = z.strictObject({
  memory: size.default(MAX_MEMORY),
  cpu: z.enum(["jit", "interpreter"]).default("jit"),
  cpuModel: CPU_MODEL,
  cpus: z.int().min(1).max(MAX_SLOTS).default(1),
  takeTurns: z.boolean().default(false),
});
const RegionSchema = z.strictObject({
  gpa: z.int().min(0).max(ADDRESS_LIMIT),
  size,
  access: z.enum(["r", "rw", "rx", "rwx"]).default("rwx"),
  load: z.custom<RegionOptions["load"]>((value) => typeof value === "function", "must be a function").optional(),
});
const ProcessorSchema = z.strictObject({ halt: z.enum(["intercept", "wait"]).default("intercept") });

function parse<Value>(schema: z.ZodType<Value>, options: unknown): Value {
  const parsed = schema.safeParse(options);
  if (parsed.success) return parsed.data;
  const { path, message } = parsed.error.issues[0]!;
  throw new ConfigError(`${toDotPath(path) || "the options"}: ${message}`);
}

/** An empty machine: no memory, no devices and no firmware. It keeps Node from exiting until it is closed. */
export class BarePartition {
  readonly #shared: SharedArrayBuffer;
  readonly #pager: Pager;
  /** One of each for every processor. */
  readonly #interceptors: Interceptor[];
  readonly #workers: WorkerHandle[];
  readonly #regions = new Set<Region>();
  readonly #mmio = new Set<{ gpa: number; size: number }>();
  readonly #calls = new Set<(reason: Error) => void>();
  #inner!: Partition;
  #created = 0;
  #ended: Error | undefined;

  static async create(options: BarePartitionOptions = {}): Promise<BarePartition> {
    const { memory: limit, cpu, cpuModel, cpus, takeTurns } = parse(Options, options);
    if (parseSize(limit) > MAX_MEMORY) throw new ConfigError(`a partition has at most ${formatExactSize(MAX_MEMORY)} of memory`);
    const missing = host.missingFeatures();
    if (missing.length > 0) throw new Error(missing.join(" "));
    const cpuWasm = await loadProcessor();
    const memory = createSharedMemory(parseSize(limit), cpus);
    const channels = Array.from({ length: cpus }, () => new MessageChannel());
    const vps = channels.map(({ port1 }) => ({ port: port1 }));
    const partition = new BarePartition(
      sharedBuffer(memory),
      channels.map(({ port2 }) => port2),
    );
    const intercept = (exit: Exit): bigint | undefined => partition.#interceptors[exit.vp.index]!.take(exit);
    const onStop = ({ message }: Stop): void => partition.#end(new Error(message));
    try {
      partition.#inner = await partition.#track(Partition.create({ memory, cpuWasm, cpu, cpuModel, takeTurns, vps, onStop, intercept }));
    } catch (error) {
      for (const { port } of vps) port.close();
      await partition.#endWorkers();
      throw error;
    }
    new HvMemory(sharedBuffer(memory)).setU32(abi.INTERCEPTS, abi.INTERCEPT_UNMAPPED | abi.INTERCEPT_HYPERCALLS);
    partition.#inner.addPorts(0, 0x1_0000, NO_PORTS);
    void partition.#pager.serve();
    return partition;
  }

  private constructor(shared: SharedArrayBuffer, ports: MessagePort[]) {
    this.#shared = shared;
    this.#pager = new Pager(shared, (offset) => this.#fault(offset));
    this.#interceptors = ports.map((_, index) => new Interceptor(() => this.#inner.vps[index]!.hold()));
    const onDeath = (cause: Error): void => this.#end(new Error(`the processor's worker failed: ${errorMessage(cause)}`));
    this.#workers = ports.map((port) => host.startWorker("vp", port, onDeath));
  }

  /** The regions, in order of address. */
  get regions(): Region[] {
    return [...this.#regions].sort((a, b) => a.gpa - b.gpa);
  }

  /** Adds memory, which starts as zeros. It refuses addresses that are taken, and must not be called while a processor runs. */
  map(options: RegionOptions): Region {
    this.#check(true);
    const { gpa, size, access, load } = parse(RegionSchema, options);
    const length = parseSize(size);
    this.#checkFree(gpa, length);
    const backing = { gpa, length, offset: this.#allocate(length), writable: access.includes("w"), executable: access.includes("x") };
    this.#inner.setRegions([...this.#inner.memory.regions, backing]);
    const region = new Region(this.#asRegionOwner(), backing, load);
    this.#regions.add(region);
    return region;
  }

  /** Removes a region. It must not be called while a processor runs. */
  unmap(region: Region): void {
    this.#checkRegion(region, true);
    this.#regions.delete(region);
    this.#inner.setRegions(this.regions.map(({ backing }) => backing));
    region.free();
  }

  /** Makes accesses to these addresses "mmio" intercepts, until the returned function is called. */
  mapMmio(gpa: number, size: number | string): () => void {
    this.#check(false);
    const range = { gpa, size: parseSize(size) };
    this.#checkFree(gpa, range.size);
    const claim = this.#inner.addMmio(gpa, range.size, NO_MMIO);
    this.#mmio.add(range);
    return () => {
      claim.close();
      this.#mmio.delete(range);
    };
  }

  /** Creates the partition's next processor. Each has a thread of its own, and runs whether or not the others do. */
  createProcessor(options: ProcessorOptions = {}): BareProcessor {
    this.#check(false);
    const { halt } = parse(ProcessorSchema, options);
    const { vps } = this.#inner;
    const vp = vps[this.#created];
    if (!vp)
      throw new ConfigError(`the partition has only ${vps.length > 1 ? `${vps.length} processors` : "one processor"}: see the option cpus`);
    this.#created++;
    return new BareProcessor({
      inner: this.#inner,
      vp,
      intercepts: this.#interceptors[vp.index]!.queue,
      run: () => this.#track(this.#inner.runAlone(vp, halt === "intercept" ? "all" : "final")),
      track: (call) => this.#track(call),
      check: (stopped) => this.#check(stopped, vp),
    });
  }

  /** Drives a pin of the I/O APIC, from 0 to 23. */
  setIrq(pin: number, level: boolean): void {
    this.#check(false);
    this.#inner.interruptLine(pin).set(level);
  }

  /** Frees the workers. A run that is under way rejects. */
  async close(): Promise<void> {
    this.#end(new Error("the partition has been closed"));
    this.#pager.close();
    this.#inner.close();
    await this.#endWorkers();
  }

  /** Closes the partition at the end of the scope of an `await using`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #endWorkers(): Promise<void> {
    await Promise.all(this.#workers.map((worker) => worker.terminate()));
  }

  #asRegionOwner(): RegionOwner {
    return {
      shared: this.#shared,
      pager: this.#pager,
      check: (region, stopped) => this.#checkRegion(region, stopped),
      flushTlb: () => this.#track(this.#inner.flushTlb()),
    };
  }

  async #fault(offset: number): Promise<void> {
    const region = this.regions.find(({ backing }) => offset >= backing.offset && offset < backing.offset + backing.length);
    await region?.load(offset - region.backing.offset, 1);
  }

  /** The lowest place in the shared memory that has room. */
  #allocate(length: number): number {
    const start = ramBase(this.#inner.vps.length);
    let offset = start;
    for (const taken of this.#inner.memory.regions.toSorted((a, b) => a.offset - b.offset)) {
      if (offset + length <= taken.offset) break;
      offset = taken.offset + taken.length;
    }
    if (offset + length <= this.#shared.byteLength) return offset;
    throw new ConfigError(
      `the partition's ${formatExactSize(this.#shared.byteLength - start)} have no room for ${formatExactSize(length)} more`,
    );
  }

  #checkFree(gpa: number, length: number): void {
    if (gpa + length > ADDRESS_LIMIT) throw new ConfigError(`guest-physical addresses end at ${hex(ADDRESS_LIMIT)}`);
    const taken = [...this.#regions, ...this.#mmio].find((other) => other.gpa < gpa + length && gpa < other.gpa + other.size);
    if (taken)
      throw new ConfigError(
        `${formatExactSize(length)} at ${hex(gpa)} would overlap the ${formatExactSize(taken.size)} at ${hex(taken.gpa)}`,
      );
  }

  #checkRegion(region: Region, stopped: boolean): void {
    this.#check(stopped);
    if (!this.#regions.has(region)) throw new ConfigError("the region is not mapped in this partition");
  }

  #check(stopped: boolean, part: { readonly running: boolean } = this.#inner): void {
    if (this.#ended) throw this.#ended;
    if (stopped && part.running) throw new ConfigError("the processor is running: await its run first");
  }

  #track<Result>(call: Promise<Result>): Promise<Result> {
    return new Promise((resolve, reject) => {
      this.#calls.add(reject);
      void call.then(resolve, reject).finally(() => this.#calls.delete(reject));
    });
  }

  #end(reason: Error): void {
    this.#ended ??= reason;
    for (const reject of this.#calls) reject(reason);
  }
}
