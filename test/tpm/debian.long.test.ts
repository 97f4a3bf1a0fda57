// Debian 13 boots through shim and GRUB with a TPM, and uses it with systemd and tpm2-tools.
import { statSync } from "node:fs";
import { join } from "node:path";
import { afterAll, expect, onTestFinished, test } from "vitest";
import { trustedLaunchImage } from "../../guest/testing/trusted-launch.ts";
import { TestTpm } from "../../src/devices/tpm/testing/driver.ts";
import { Machine, type MachineOptions } from "../../src/index.ts";
import { scratch } from "../support/command.ts";
import { output } from "../support/linux-checks.ts";
import { EVENT_LOG, expectReplay } from "./event-log.ts";
import { runTools, scenario, SCENARIOS } from "./tools.ts";

const { folder } = scratch(afterAll);
const IMAGE = await trustedLaunchImage();
const BOOTED = "systemctl is-system-running --wait";
const UUID = "5ea1ed00-0000-4000-8000-000000000007";

async function kept(starting: Promise<Machine>) {
  const vm = await starting;
  onTestFinished(() => vm.stop());
  return vm;
}

const start = (options: MachineOptions) => kept(Machine.start({ uefi: true, tpm: true, agent: true, memory: "1G", ...options }));

test("a LUKS volume that is sealed to PCR 7 unlocks after a reboot and in a new machine, and not once Secure Boot is off", async () => {
  const layer = join(folder, "system");
  const disks = [`diff:${layer}:${IMAGE}`, `diff:${join(folder, "data")}:mem:64M`];
  const vm = await start({ disks, secureBoot: true, cpus: 2 });
  await output(
    vm,
    `set -e; ${BOOTED}; disk=$(lsblk -dnpo NAME,SIZE | sed -n 's/ *64M//p'); printf passphrase > /run/key
     cryptsetup luksFormat -q --uuid ${UUID} --pbkdf pbkdf2 --pbkdf-force-iterations 1000 $disk /run/key
     systemd-cryptenroll --unlock-key-file /run/key --tpm2-device auto --tpm2-pcrs 7 --wipe-slot password $disk
     systemd-cryptsetup attach vault $disk - tpm2-device=auto,headless
     echo precious | dd of=/dev/mapper/vault conv=fsync
     echo 'vault UUID=${UUID} - tpm2-device=auto,headless' > /etc/crypttab; sync`,
  );
  const READ = `${BOOTED} && head -1 /dev/mapper/vault`;
  await vm.reset();
  expect(await output(vm, READ)).toBe("running\nprecious");
  await vm.stop();
  expect(statSync(`${layer}.nvram`).mode & 0o777).toBe(0o600);

  const without = await start({ disks, secureBoot: false });
  expect((await without.exec(BOOTED)).stdout).toBe("degraded\n");
  expect(await output(without, "ls /dev/mapper; journalctl -b -u systemd-cryptsetup@vault")).toMatch(
    /^control\n[^]*Failed to unseal secret using TPM2: Operation not permitted/,
  );
  await without.stop();

  expect(await output(await start({ disks, secureBoot: true }), READ)).toBe("running\nprecious");
});

test("the event log replays to the PCRs, and the tools' scripts work through the kernel's resource manager", async () => {
  const vm = await start({ disks: [`memdiff:${IMAGE}`], secureBoot: true });
  await output(vm, BOOTED);
  const { stdout, stderr, code } = await vm.exec(`tpm2_eventlog ${EVENT_LOG}`);
  expect(code, stderr).toBe(0);
  expect(await expectReplay(vm, stdout)).toEqual([0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 14]);
  for (const name of SCENARIOS) {
    const { tpm } = new TestTpm();
    await tpm.start();
    const onHost = await runTools((request) => tpm.execute(request), scenario(name), folder);
    const refusals = (printed: string) => printed.match(/^\w+: ErrorCode.*/gm);
    expect(refusals(await output(vm, `cd $(mktemp -d); ${scenario(name)}`)), name).toEqual(refusals(onHost.stdout));
  }
  expect(await output(vm, "dmesg | grep -i tpm")).not.toMatch(/error|fail|bug/i);
});
