// The owner's side of reading the guest's memory, and of changing its size.

import * as z from "zod";
import { check } from "../base/check.ts";
import { ConfigError } from "../base/errors.ts";
import { hex } from "../base/inspect.ts";
import { parseMemorySize } from "../base/size.ts";
import { balloon } from "../devices/balloon/module.ts";
import { MAX_RAM_SIZE } from "../memory/layout.ts";
import { machineDebugger } from "./debugging.ts";
import type { Lifecycle } from "./lifecycle.ts";

export interface MachineMemory {
  /**
   * Copies bytes of guest RAM, and rejects if any of them is not there. The address is physical. With `virtual`, it is translated by the
   * page tables that the first processor is using.
   */
  read(address: number | bigint, length: number, options?: { virtual?: boolean }): Promise<Uint8Array>;
  /**
   * Shrinks or grows the running guest's memory, up to the option `maxMemory`. Resolves to the size in bytes that the guest then has, which
   * is above the target if the guest cannot spare that much. A reboot goes back to the option `memory`.
   */
  setTarget(size: string | number): Promise<number>;
}

const ReadOptions = z.strictObject({ virtual: z.boolean("must be true or false").optional() }, "must be an object");

export function machineMemory(life: Lifecycle): MachineMemory {
  return {
    async setTarget(size) {
      const bytes = parseMemorySize(size);
      return life.ownerFor(balloon).call((device) => device.setTarget(bytes));
    },

    async read(address, length, options = {}) {
      const { virtual } = check(ReadOptions, options);
      if (!(typeof address === "bigint" || Number.isSafeInteger(address)) || address < 0 || address >= 2n ** 64n) {
        throw new ConfigError("an address must be a whole number from 0 to 2^64 - 1, and a bigint from 2^53 on");
      }
      if (!Number.isInteger(length) || length < 0 || length > MAX_RAM_SIZE) {
        throw new ConfigError("a length must be a whole number of bytes, no larger than a machine's memory");
      }
      const bytes = await machineDebugger(life.workers).call((core) => core.read(virtual ? 0 : "physical", BigInt(address), length));
      if (bytes.length === length) return bytes;
      const missing = hex(BigInt(address) + BigInt(bytes.length));
      throw new ConfigError(`cannot read the guest's memory: ${missing} is not ${virtual ? "mapped to RAM" : "RAM"}`);
    },
  };
}
