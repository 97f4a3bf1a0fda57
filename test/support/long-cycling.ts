// The long runs of snapshots and migrations, for Node or a page. Each gives what went wrong.
import { Machine } from "tabvisor";
import { cycle, LOADED_MACHINE, loadFailures, migrated, restored, startLoad } from "./cycling.ts";
import { output } from "./linux-checks.ts";

export async function restoreAndMigrateUnderLoad(): Promise<string> {
  const holder = { vm: await Machine.start(LOADED_MACHINE) };
  try {
    await startLoad(holder.vm);
    await loadFailures(holder.vm);
    await cycle(holder, 120, 400, async (vm, turn) => {
      // However slow the host, the guest must get on with its work between the copies.
      if (turn % 12 === 11) await loadFailures(vm);
      return turn % 6 === 5 ? migrated(vm) : restored(vm, turn % 6 === 2);
    });
    return await loadFailures(holder.vm);
  } finally {
    await holder.vm.stop();
  }
}

export async function restoreAndMigrateThreeGiB(): Promise<string> {
  let vm = await Machine.start({ memory: "3G" });
  try {
    await output(
      vm,
      "mount -t tmpfs -o size=2800M none /mnt; head -c 65521 /dev/urandom > /tmp/a; for i in $(seq 128); do cat /tmp/a; done > /tmp/b",
    );
    await output(vm, "for i in $(seq 300); do cp /tmp/b /mnt/$i; done");
    vm = await restored(vm);
    vm = await migrated(vm);
    return await output(vm, "for i in $(seq 1 13 300) 300; do cmp /tmp/b /mnt/$i 2>&1; done; true");
  } finally {
    await vm.stop();
  }
}
