// The file copy service, with the daemon that Debian 12 packages and with the one in the source of Debian 13's kernel.
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { join } from "node:path";
import { afterAll, expect, test } from "vitest";
import { daemonsPackage, kernelPackage, sourcePackage } from "../guest/testing/kernels.ts";
import { noise } from "../src/disk/testing/fakes.ts";
import { Machine } from "../src/index.ts";
import { scratch } from "./support/command.ts";
import { restored } from "./support/cycling.ts";
import { output } from "./support/linux-checks.ts";
import { tracked } from "./support/snapshots.ts";

const { folder } = scratch(afterAll);
const inFolder = (script, ...args) => execFileSync("sh", ["-ec", script, ...args], { cwd: folder });
const SERVICE = { via: "service" } as const;

async function packagedDaemon() {
  inFolder('dpkg-deb -x "$0" daemons', await daemonsPackage("bookworm"));
  return join(folder, "daemons/usr/sbin/hv_fcopy_daemon");
}

async function compiledDaemon() {
  const script = `dpkg-deb --fsys-tarfile "$0" | tar -xO --wildcards '*/linux-source-*.tar.xz' | tar -xJ --strip-components=3 --wildcards '*/tools/hv/*'
    gcc -static -w -O1 -D_GNU_SOURCE -o uio-daemon hv_fcopy_uio_daemon.c vmbus_bufring.c`;
  inFolder(script, await sourcePackage("trixie"));
  return join(folder, "uio-daemon");
}

test.each([
  { driver: "hv_utils", suite: "bookworm", daemon: packagedDaemon, node: "/dev/vmbus/hv_fcopy" },
  { driver: "uio_hv_generic", suite: "trixie", daemon: compiledDaemon, node: "/dev/uio0" },
])("files arrive through $driver", async ({ suite, daemon, node }) => {
  let vm = await tracked(Machine.start({ kernel: await kernelPackage(suite), shares: ["mem:1M"] }));
  await vm.copyIn(await daemon(), "/root/daemon");
  // A distribution has udev do this.
  await output(vm, `chmod +x daemon; (until [ -e ${node} ]; do sleep 0.1; done; ./daemon -n) > /dev/null 2>&1 &`);
  const bytes = noise(3_000_001);
  const sum = createHash("md5").update(bytes).digest("hex");
  await Promise.all(["/root/a/b/one", "/two"].map((path) => vm.copyIn(bytes, path, SERVICE)));
  expect(await output(vm, "md5sum < a/b/one; md5sum < /two")).toBe(`${sum}  -\n${sum}  -`);
  await expect(vm.copyIn(bytes, "/two", { ...SERVICE, overwrite: false })).rejects.toThrow("the file exists");
  await expect(vm.copyIn(bytes, "/mnt/share/large", SERVICE)).rejects.toThrow("cannot copy to /mnt/share/large");
  await expect(vm.copyIn(bytes, "/proc/file", SERVICE)).rejects.toThrow("the guest refused");

  vm.copyIn(noise(30_000_000), "/root/cut", SERVICE).catch(() => undefined);
  await output(vm, "until [ -s cut ]; do sleep 0.01; done");
  vm = await tracked(restored(vm));
  await vm.copyIn(new Uint8Array(), "/two", SERVICE);
  expect(await output(vm, "stat -c %s /two")).toBe("0");
  // The newer daemon does not know how to cancel.
  if (suite === "bookworm") expect(await output(vm, "ls")).toBe("a\ndaemon");
});
