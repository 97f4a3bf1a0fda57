import { output } from "./linux-checks.ts";

/** The device of a LUN that is on NVMe, once the guest has found it. Linux may name a controller's namespaces in any order. */
export async function namespaceOf(vm, lun) {
  const { controller, namespace } = (await vm.disks.list()).find((drive) => drive.lun === lun).nvme;
  const folder = `/sys/bus/pci/devices/000${controller + 1}:00:00.0/nvme`;
  return output(
    vm,
    `for try in $(seq 3000); do
      for disk in ${folder}/*/nvme*n*; do
        read -r id 2> /dev/null < $disk/nsid && [ $id = ${namespace} ] && true 2> /dev/null < /dev/\${disk##*/} && echo /dev/\${disk##*/} && exit
      done
      sleep 0.02
    done; exit 1`,
  );
}
