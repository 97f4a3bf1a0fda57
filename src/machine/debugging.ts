// The owner's side of the debugger, of dumps, and of reading memory.

import type { Remote } from "comlink";
import * as z from "zod";
import { locate } from "#locate";
import { check } from "../base/check.ts";
import { ConfigError } from "../base/errors.ts";
import { hex } from "../base/inspect.ts";
import type { Debugger } from "../debug/debugger.ts";
import type { GdbServer } from "../debug/gdb/server.ts";
import { MAX_RAM_SIZE } from "../memory/layout.ts";
import type { Dumps } from "../vmm/dumps.ts";
import type { Workers } from "./workers.ts";

export interface MachineMemory {
  /**
   * Copies bytes of guest RAM, and rejects if any of them is not there. The address is physical. With `virtual`, it is translated by the
   * page tables that the first processor is using.
   */
  read(address: number | bigint, length: number, options?: { virtual?: boolean }): Promise<Uint8Array>;
}

const ReadOptions = z.strictObject({ virtual: z.boolean("must be true or false").optional() }, "must be an object");

/** @internal What the page and the command line use of the debugger's core. */
export interface MachineDebugger {
  /** Calls the core in the VMM worker. */
  call<Result>(action: (core: Remote<Debugger>) => Promise<Result>): Promise<Result>;
  /** For a crashed machine with the option `gdb`: resolves once a gdb has been attached since the crash, and has left. */
  untilGdbLeaves(): Promise<void>;
}

/** @internal */
export function machineDebugger(workers: Workers): MachineDebugger {
  return {
    call: (action) => workers.call((vmm) => action(vmm.debugger as unknown as Remote<Debugger>)),
    untilGdbLeaves: () => workers.call((vmm) => (vmm.gdb as unknown as Remote<GdbServer>).untilSeen()),
  };
}

export function machineMemory(workers: Workers): MachineMemory {
  return {
    async read(address, length, options = {}) {
      const { virtual } = check(ReadOptions, options);
      if (!(typeof address === "bigint" || Number.isSafeInteger(address)) || address < 0 || address >= 2n ** 64n) {
        throw new ConfigError("an address must be a whole number from 0 to 2^64 - 1, and a bigint from 2^53 on");
      }
      if (!Number.isInteger(length) || length < 0 || length > MAX_RAM_SIZE) {
        throw new ConfigError("a length must be a whole number of bytes, no larger than a machine's memory");
      }
      const bytes = await machineDebugger(workers).call((core) => core.read(virtual ? 0 : "physical", BigInt(address), length));
      if (bytes.length === length) return bytes;
      const missing = hex(BigInt(address) + BigInt(bytes.length));
      throw new ConfigError(`cannot read the guest's memory: ${missing} is not ${virtual ? "mapped to RAM" : "RAM"}`);
    },
  };
}

function callDumps<Result>(workers: Workers, action: (dumps: Remote<Dumps>) => Promise<Result>): Promise<Result> {
  return workers.call((vmm) => action(vmm.dumps as unknown as Remote<Dumps>));
}

export async function dumpMachine(workers: Workers, file: string | URL | FileSystemFileHandle | undefined): Promise<Blob | void> {
  if (file !== undefined && !file) throw new ConfigError("dump needs a file");
  const target = typeof file === "string" || file instanceof URL ? locate(file) : file;
  return callDumps<Blob | void>(workers, (dumps) => (target === undefined ? dumps.toBlob() : dumps.toFile(target)));
}

/** It never rejects, since the machine must be freed even if its worker has died. */
export function dumpAfterTimeout(workers: Workers): Promise<void> {
  return callDumps(workers, (dumps) => dumps.afterTimeout()).catch(() => undefined);
}
