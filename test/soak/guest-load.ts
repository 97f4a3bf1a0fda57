// What the Debian guest does throughout the soak. Each program runs in passes, and checks its own work.
import type { Machine } from "tabvisor";
import { output } from "../support/linux-checks.ts";

const FOLDER = "/run/soak";
const COMPLAINTS = "Call Trace|BUG:|WARNING:|EXT4-fs error|Out of memory";

/** A shell expression for the device at a LUN. It is empty while there is none. */
export const deviceAt = (lun: number): string => `$(ls /sys/bus/scsi/devices/*:0:0:${lun}/block 2> /dev/null | sed 's,^,/dev/,')`;

/** Every block holds its pass and its offset, so a write that is lost or misplaced shows as an older pattern. */
function fio(file: string): string {
  return `fio --name=soak --filename=${file} --size=16M --direct=1 --ioengine=libaio --iodepth=8 --rw=randwrite --bsrange=4k-128k \
    --fsync=64 --randseed=$pass --verify=pattern --verify_pattern=$(printf 0x%08x $pass)%o --verify_fatal=1 --verify_state_save=0`;
}

const STRESS = "stress-ng --verify --timeout 20 --temp-path /tmp --vm 1 --vm-bytes 32M --cpu 1 --fork 1";

/** Runs fio on a file of the root and on each of these LUNs. */
export async function startLoad(vm: Machine, luns: readonly number[]): Promise<void> {
  const programs = { stress: STRESS, root: fio("/var/soak"), ...Object.fromEntries(luns.map((lun) => [`lun${lun}`, fio(deviceAt(lun))])) };
  await output(vm, `mkdir ${FOLDER} && touch ${FOLDER}/failures`);
  for (const [name, command] of Object.entries(programs)) {
    await output(
      vm,
      `cd ${FOLDER}; touch ${name}.running; pass=0
       (until [ -e stop ]; do
          pass=$((pass + 1))
          ${command} > ${name}.log 2>&1 || { echo "${name}, pass $pass:"; tail -20 ${name}.log; } >> failures
        done; echo ${name} $pass >> passes; rm ${name}.running) > /dev/null 2>&1 &`,
    );
  }
}

/** The programs' complaints so far, and the kernel's. */
export function loadFailures(vm: Machine): Promise<string> {
  return output(vm, `cat ${FOLDER}/failures; dmesg | grep -E -A 20 '${COMPLAINTS}' || true`);
}

/** Lets each program end its pass, which it cannot if a request was lost. Gives their numbers of passes. */
export async function finishLoad(vm: Machine): Promise<Record<string, number>> {
  const lines = await output(vm, `cd ${FOLDER}; touch stop; while ls *.running > /dev/null 2>&1; do sleep 1; done; cat passes`);
  return Object.fromEntries(lines.split("\n").map((line) => [line.split(" ")[0], Number(line.split(" ")[1])]));
}
