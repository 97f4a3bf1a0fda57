// What the tests ask of a Linux that has several processors.
import type { Machine } from "tabvisor";
import { output } from "../support/linux-checks.ts";

const STORAGE = "/sys/bus/vmbus/drivers/hv_storvsc/*-*/channels/*/cpu";

export const kernelComplaints = (vm: Machine) =>
  output(
    vm,
    "dmesg | grep -E -A 20 'WARNING:|Call Trace|Oops|BUG:|Firmware Bug|unchecked MSR|unstable|stall|lockup|traps:|segfault' || true",
  );

/** The processor that each storage channel interrupts. */
export const storageTargets = async (vm: Machine) => (await output(vm, `cat ${STORAGE}`)).split("\n").map(Number);

export const moveStorageTo = (vm: Machine, cpu: number) => output(vm, `for file in ${STORAGE}; do echo ${cpu} > $file || exit; done`);

/** Reads the disk from each processor in turn. Returns the processors that were signalled meanwhile, besides the first, which has other channels. */
export async function signalledByReads(vm: Machine): Promise<number[]> {
  const events = async () => (await vm.inspect("partition/processors", { depth: 3 })).map(({ counters }) => counters.synicEvents);
  const before = await events();
  await output(
    vm,
    "for cpu in $(seq 0 $(($(nproc) - 1))); do taskset -c $cpu dd if=/dev/sda of=/dev/null bs=4k count=20 iflag=direct || exit; done",
  );
  return (await events()).flatMap((count, cpu) => (cpu > 0 && count > before[cpu] ? [cpu] : []));
}

/** Takes every processor but the first offline and back, and checks that each then runs a program. No channel may interrupt them. */
export const cycleProcessors = (vm: Machine, rounds: number) =>
  output(
    vm,
    `cd /sys/devices/system/cpu; last=$(($(nproc) - 1))
     for round in $(seq ${rounds}); do
       for cpu in $(seq $last); do echo 0 > cpu$cpu/online || exit; done
       [ $(cat online) = 0 ] || exit
       for cpu in $(seq $last); do echo 1 > cpu$cpu/online && taskset -c $cpu true || exit; done
     done; cat online`,
  );
