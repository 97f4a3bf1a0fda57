// What the default guest must show, in Node and in a browser alike.

export async function output(vm, command) {
  const { stdout, stderr, code } = await vm.exec(command);
  if (code !== 0) throw new Error(`${command} exited with ${code}: ${stderr}`);
  return stdout.trim();
}

export const LINUX_CHECKS = {
  async "the guest finds Hyper-V, and its root on storvsc"(vm, expect) {
    expect(await output(vm, "uname -m")).toBe("x86_64");
    expect(await output(vm, "dmesg")).toContain("Hypervisor detected: Microsoft Hyper-V");
    expect(await output(vm, "cat /sys/class/scsi_host/host0/proc_name")).toMatch(/^storvsc/);
    expect(await output(vm, "cat /proc/mounts")).toMatch(/^\/dev\/(sda|root) \/ ext4 rw/m);
  },

  async "it keeps time by the TSC and the reference page"(vm, expect) {
    const sources = await output(vm, "cd /sys/devices/system/clocksource/clocksource0 && cat current_* available_*");
    expect(sources).toMatch(/^(tsc|hyperv_clocksource_tsc_page)\n/);
    expect(sources.split(/\s+/)).toEqual(expect.arrayContaining(["tsc", "hyperv_clocksource_tsc_page"]));
  },

  async "64 MiB that are written read back equal after the caches are dropped"(vm, expect) {
    // Every sector differs, so that none can be taken for another.
    const written = await output(
      vm,
      `head -c 1048575 /dev/urandom > /tmp/block
       for i in $(seq 64); do cat /tmp/block; echo; done | tee /root/written | md5sum
       sync; echo 3 > /proc/sys/vm/drop_caches`,
    );
    const before = await vm.inspect("storage/luns/0/bytesRead");
    expect(await output(vm, "md5sum < /root/written; stat -c %s /root/written; rm /root/written")).toBe(`${written}\n${2 ** 26}`);
    expect((await vm.inspect("storage/luns/0/bytesRead")) - before).toBeGreaterThanOrEqual(2 ** 26);
  },

  // Each reading of the guest's clock lies between two of the host's, so a busy host cannot fail this.
  async "sleep 5 takes five seconds on the host"(vm, expect) {
    const uptime = async () => {
      const before = performance.now() / 1000;
      const guest = Number.parseFloat(await output(vm, "cat /proc/uptime"));
      return { before, guest, after: performance.now() / 1000 };
    };
    const start = await uptime();
    await output(vm, "sleep 5");
    const end = await uptime();
    expect(end.before - start.after).toBeGreaterThanOrEqual(5);
    expect(end.guest - start.guest).toBeGreaterThan(end.before - start.after - 0.02);
    expect(end.guest - start.guest).toBeLessThan(end.after - start.before + 0.02);
  },

  async "it logs no warning trace, oops or unchecked MSR access"(vm, expect) {
    expect(await output(vm, "dmesg")).not.toMatch(/WARNING:|Call Trace|Oops|BUG:|unchecked MSR|unstable|segfault|traps:/);
    expect(await output(vm, "cat /proc/sys/kernel/tainted")).toBe("0");
  },
};
