// The instructions that ask the machine for something: the time, random numbers and hypercalls.

import { TSC_AUX } from "../../../src/abi/msrs";
import { RCX } from "../../../src/abi/vp";
import { hypercall, readTsc } from "../../hv/platform";
import { Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { writeFirst } from "../interpret/operands";
import { raiseGp } from "../state/fault";
import { CF, setArithmeticFlags } from "../state/flags";
import { cpl, usesDescriptors } from "../state/mode";
import { writeEdxEax } from "./msrs";
import { CR4_TSD, cr4Has, defines, permits } from "./privilege";

/** From the host's cryptographic generator. */
@external("env", "fillRandom")
declare function fillRandom(buffer: usize, length: u32): void;

/** The pool is not part of the processor's saved state, so copies of a snapshot get different random numbers. */
const POOL_SIZE: u32 = 4096;
const POOL = memory.data(POOL_SIZE, 8);
let poolLeft: u32 = 0;

@inline function requireTsc(): bool {
  return permits(cpl == 0 || !cr4Has(CR4_TSD));
}

function rdtsc(_: Instruction): void {
  if (requireTsc()) writeEdxEax(readTsc());
}

function rdtscp(_: Instruction): void {
  if (!requireTsc()) return;
  writeEdxEax(readTsc());
  store<u64>(RCX, load<u64>(TSC_AUX));
}

/** There are no performance counters, so every index is invalid. */
function rdpmc(_: Instruction): void {
  raiseGp(0);
}

function rdrand(i: Instruction): void {
  if (!poolLeft) {
    fillRandom(POOL, POOL_SIZE);
    poolLeft = POOL_SIZE;
  }
  poolLeft -= 8;
  writeFirst(i, load<u64>(POOL + poolLeft));
  setArithmeticFlags(CF);
}

/** Hyper-V takes hypercalls only from ring 0 of protected or long mode. */
function vmcall(_: Instruction): void {
  if (defines(cpl == 0 && usesDescriptors())) hypercall();
}

export function defineServiceForms(): void {
  form("0F 31", "rdtsc", "", rdtsc, "system");
  form("0F 01 F9", "rdtscp", "", rdtscp, "system");
  form("0F 33", "rdpmc", "", rdpmc, "system");
  form("0F C7 /6", "rdrand", "Rv", rdrand, "norep system");
  form("0F C7 /7", "rdseed", "Rv", rdrand, "norep system cpuid=RDSEED");
  form("NP 0F 01 C1", "vmcall", "", vmcall, "ends system");
}
