// Virtual PCI and NVMe, against the default guest's Linux. The tests share one machine, which each leaves running.
import { afterAll, beforeAll, expect, test } from "vitest";
import { UpperCase } from "../docs/examples/pci/upper-case.ts";
import { Machine } from "../src/index.ts";
import { endLoad, progress, startLoad } from "./support/disk-load.ts";
import { output } from "./support/linux-checks.ts";
import { namespaceOf } from "./support/nvme.ts";
import { ECHOING, refusal, start } from "./support/snapshots.ts";
import { until } from "./support/storage.ts";

const UPPER_CASE = "/sys/bus/pci/devices/0100:00:00.0";
let vm: Machine;

beforeAll(async () => {
  vm = await Machine.start({ cpus: 2, memory: "256M", nvmeRoot: true, disks: ["mem:8M,nvme"], pci: [new UpperCase()] });
});
afterAll(() => vm.stop());

test("the guest boots from NVMe, with a queue for each processor whose doorbell makes no exit", async () => {
  expect(await output(vm, "awk '$2 == \"/\" { print $1 }' /proc/mounts")).toBe(await namespaceOf(vm, 0));
  expect(vm.config).toMatchObject({ nvmeRoot: true, disks: ["mem:8M,nvme"] });
  const device = await namespaceOf(vm, 1);
  const exits = async () => Number((await vm.inspect("partition/counters")).vmmExits);
  const before = await exits();
  await output(vm, `for cpu in 1 2; do taskset $cpu dd if=${device} of=/dev/null bs=4k count=200 iflag=direct status=none; done`);
  expect((await exits()) - before).toBeLessThan(50);
  const counts = await output(vm, "awk '/nvme0q[12]/ { print ($2 >= 200) ($3 >= 200) }' /proc/interrupts");
  expect(counts).toBe("10\n01");
});

test("an interrupt follows its affinity to the other processor", async () => {
  const script = `irq=$(awk -F: '/nvme0q0/ { print $1 + 0 }' /proc/interrupts)
    count() { awk -v cpu=$1 '/nvme0q0/ { print $(cpu + 2) }' /proc/interrupts; }
    for cpu in 0 1 0; do
      echo $cpu > /proc/irq/$irq/smp_affinity_list; before=$(count $cpu)
      for try in $(seq 100); do echo 1 > /sys/class/nvme/nvme0/rescan_controller; [ $(count $cpu) -gt $((before + 3)) ] && echo $cpu && break; done
    done`;
  expect(await output(vm, script)).toBe("0\n1\n0");
});

test("the guest notices a resize, a bad sector, and a controller that comes and goes", async () => {
  const device = await namespaceOf(vm, 1);
  await vm.disks.resize(1, "16M");
  await until(vm, `[ $(blockdev --getsz ${device}) = 32768 ]`);
  await vm.disks.setFaults(1, { errors: [{ sector: 8, count: 1 }] });
  expect((await vm.exec(`dd if=${device} of=/dev/null bs=4k count=2 iflag=direct`)).stderr).toMatch("No data available");
  await vm.disks.setFaults(1, {});
  const lun = await vm.disks.add("mem:1M,nvme=3,sector=4096");
  const added = await namespaceOf(vm, lun);
  expect(await output(vm, `blockdev --getss ${added}`)).toBe("4096");
  expect((await vm.pci.list()).map(({ name }) => name)).toEqual(["nvme0", "nvme3", "upper-case"]);
  await vm.disks.remove(lun);
  expect(await output(vm, "ls /sys/bus/pci/devices; dmesg -c > /dev/null")).toBe("0001:00:00.0\n0100:00:00.0");
});

test("the manual's device converts a text, and both it and a busy NVMe disk outlast a snapshot and a migration", async () => {
  // The second page of RAM is one that Linux keeps for the firmware, and so lets devmem use.
  const convert = `bar=$(head -c 18 ${UPPER_CASE}/resource)
    devmem 0x1000 32 0x21646362; devmem $((bar + 4)) 32 0x1000; devmem $((bar + 8)) 32 4; devmem $((bar + 12)) 32 1
    echo $(devmem $bar) $(devmem 0x1000) $(devmem $((bar + 16)))`;
  expect(await output(vm, `echo 1 > ${UPPER_CASE}/enable; ${convert}`)).toBe("0x00C0FFEE 0x21646362 0x00000000");
  await output(vm, `printf '\\6' | dd of=${UPPER_CASE}/config bs=1 seek=4 conv=notrunc status=none`);
  expect(await output(vm, convert)).toBe("0x00C0FFEE 0x21444342 0x00000001");

  await startLoad(vm, (await namespaceOf(vm, 1)).slice("/dev/".length));
  await progress(vm, 20);
  const snapshot = await vm.save();
  await vm.stop();
  vm = await Machine.restore(snapshot, { pci: [new UpperCase()] });
  await progress(vm, 20);
  const { port1, port2 } = new MessageChannel();
  [, vm] = await Promise.all([vm.migrate(port1), Machine.receive(port2, { pci: [new UpperCase()] })]);
  await progress(vm, 20);
  expect(await endLoad(vm)).toBe("");
  expect(await output(vm, convert)).toBe("0x00C0FFEE 0x21444342 0x00000002");
  await vm.pci.remove("upper-case");
  expect(await output(vm, "ls /sys/bus/pci/devices")).toBe("0001:00:00.0");
});

test("a device that is wrong, missing or cannot be saved is refused with the cause", async () => {
  const plain = { name: "plain", vendorId: 1, deviceId: 1, bars: [{ size: 4096 }], read: () => 0, write() {} };
  await expect(Machine.start({ ...ECHOING, pci: [{ ...plain, bars: [{ size: 5000 }] }] })).rejects.toThrow(
    "pci[0].bars[0].size must be a power of two",
  );
  const machine = await start({ pci: [new UpperCase()] });
  await expect(machine.pci.add(new UpperCase())).rejects.toThrow("has a PCI device upper-case already");
  expect(await refusal(await machine.save())).toMatch("the saved machine has the PCI device upper-case");
  await machine.pci.add(plain);
  await expect(machine.save()).rejects.toThrow("cannot save the PCI device plain: it needs the methods save and restore");
  expect(machine.state).toBe("running");
});
