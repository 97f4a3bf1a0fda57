// What gdb's stub, the page and the API can do to a machine's processors and memory. It runs on the VMM's thread.

import { ConfigError } from "../base/errors.ts";
import type { Halt } from "../base/halt.ts";
import { hex } from "../base/inspect.ts";
import type { Partition } from "../hv/partition.ts";
import { AddressSpace } from "./address-space.ts";

const NMI_VECTOR = 2;

/** The machine, as its debugger uses it. */
export interface Debugged {
  readonly partition: Partition;
  readonly halt: Halt | undefined;
}

export class Debugger {
  readonly machine: Debugged;

  constructor(machine: Debugged) {
    this.machine = machine;
  }

  /** The virtual addresses of the processor at an index, or the physical ones. */
  space(vp: number | "physical"): AddressSpace {
    const { memory, vps } = this.machine.partition;
    return new AddressSpace(memory, vp === "physical" ? undefined : vps[vp]!.getState());
  }

  /** Unlike `AddressSpace.read`, it gives all of the bytes or throws. */
  read(vp: number | "physical", address: bigint, length: number): Uint8Array {
    const bytes = this.space(vp).read(address, length);
    if (bytes.length === length) return bytes;
    const cause = vp === "physical" ? "is not RAM" : "is not mapped to RAM";
    throw new ConfigError(`cannot read the guest's memory: ${hex(address + BigInt(bytes.length))} ${cause}`);
  }

  /** Every processor gets it, as on Hyper-V. A paused one takes it when it goes on. */
  nmi(): void {
    const { halt, partition } = this.machine;
    if (halt) throw new ConfigError(`cannot send an NMI: ${halt.message}`);
    for (const { mailbox } of partition.vps) mailbox.injectInterrupt(NMI_VECTOR);
  }
}
