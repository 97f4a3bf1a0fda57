import { output } from "./linux-checks.ts";

/** Waits in the guest until a shell condition holds, and fails if it never does. */
export function until(vm, condition) {
  return output(vm, `for try in $(seq 600); do ${condition} && exit; sleep 0.1; done; exit 1`);
}

export const sysfsOf = (lun) => `/sys/bus/scsi/devices/0:0:0:${lun}`;

/** The device of a LUN, once the guest has found it. */
export async function deviceOf(vm, lun) {
  const name = `$(ls ${sysfsOf(lun)}/block 2>/dev/null)`;
  await until(vm, `[ -b /dev/${name} ]`);
  return output(vm, `echo /dev/${name}`);
}

export async function removeDisk(vm, lun) {
  await vm.disks.remove(lun);
  await until(vm, `[ ! -e ${sysfsOf(lun)} ]`);
}
