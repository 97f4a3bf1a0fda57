import { expect, test } from "tabvisor/playwright";

test.use({ machine: { memory: "256M", disks: ["mem:64M"] } });

test("the second disk is on VMBus", async ({ vm }) => {
  expect((await vm.exec("lsmod")).stdout).toContain("hv_storvsc");
  await vm.exec("echo hello | dd of=/dev/sdb conv=fsync");
  expect(await vm.inspect("storage/luns/1/writes")).toBeGreaterThan(0);
});
