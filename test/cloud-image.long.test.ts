// Images that know nothing of tabvisor run commands: through systemd 252 and 257, through cloud-init alone, and with an installed agent.
import { mkdirSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { afterAll, expect, onTestFinished, test } from "vitest";
import { cloudImage } from "../guest/testing/cloud-images.ts";
import { Machine, type MachineOptions } from "../src/index.ts";
import { ROOT, run, scratch, TABVISOR, tabvisor } from "./support/command.ts";
import { output } from "./support/linux-checks.ts";

const { folder, file } = scratch(afterAll);
const [BOOKWORM, TRIXIE] = [await cloudImage("bookworm"), await cloudImage("trixie")];
const NO_CREDENTIALS = "systemd.import_credentials=no";
const NO_CLOUD_INIT = "cloud-init=disabled";
const BOOTED = "systemctl is-system-running --wait";

async function kept(starting: Promise<Machine>) {
  const vm = await starting;
  onTestFinished(() => vm.stop());
  return vm;
}

const start = (options: MachineOptions) => kept(Machine.start({ uefi: true, agent: true, memory: "1G", ...options }));

test("the guide's commands work", async () => {
  mkdirSync(join(folder, "node_modules/.bin"), { recursive: true });
  const links = { "node_modules/tabvisor": ROOT, "node_modules/.bin/tabvisor": TABVISOR, "debian.qcow2": BOOKWORM };
  for (const [name, target] of Object.entries(links)) symlinkSync(target, join(folder, name));
  let printed = "";
  for (const [, language, code] of readFileSync(join(ROOT, "docs/guides/cloud-image.md"), "utf8").matchAll(/```(\w+)\n([^]*?)```/g)) {
    if (language === "js") file("image.test.mjs", code);
    if (language !== "sh") continue;
    const result = await run("sh", ["-ec", code], { cwd: folder });
    expect(result.code, result.stdout + result.stderr).toBe(0);
    printed += result.stdout;
  }
  expect(printed).toMatch(/VERSION_CODENAME=bookworm[^]*pass 3/);
});

test("systemd 257 starts the agent and mounts a share, also after a restore and a reboot", async () => {
  file("greeting", "hello");
  const original = await start({ disks: [`memdiff:${TRIXIE}`], shares: [folder], cmdline: NO_CLOUD_INIT });
  expect(await output(original, `${BOOTED}; cat /mnt/share/greeting`)).toBe("running\nhello");
  const snapshot = await original.save();
  await original.stop();
  const vm = await kept(Machine.restore(snapshot));
  await output(vm, "sync");
  await vm.reset();
  expect(await output(vm, "cat /proc/cmdline")).toMatch(/root=LABEL=root ro cloud-init=disabled$/);
});

test("cloud-init starts the agent, and leaves nothing but its logs", async () => {
  const vm = await start({ disks: [`memdiff:${BOOKWORM}`], cmdline: NO_CREDENTIALS });
  await output(vm, `${BOOTED} && cloud-init status && test ! -e /run/credentials/@system/tabvisor.part00 && mount --bind / /mnt`);
  const traces =
    "cd /mnt; find . -iname '*tabvisor*'; grep -rls tabvisor etc home root var --exclude-dir=log; ls home var/lib/cloud/instances";
  expect(await output(vm, traces)).toBe("home:\n\nvar/lib/cloud/instances:");
});

test("an image that starts no agent is told what to do, and that works", async () => {
  const disks = [`diff:${join(folder, "layer")}:${BOOKWORM}`];
  const cmdline = `${NO_CREDENTIALS} ${NO_CLOUD_INIT}`;
  const bare = await start({ disks, cmdline });
  await expect(bare.exec("true")).rejects.toThrow(/no agent has started .*"tabvisor agent FOLDER" writes it out/);
  await bare.stop();

  expect((await tabvisor(["agent", join(folder, "agent")])).code).toBe(0);
  const install = "cp tabvisor-agent /usr/local/bin && cp *.service /etc/systemd/system && systemctl enable tabvisor-agent.service";
  const installing = await start({ disks, shares: [join(folder, "agent")] });
  await output(installing, `cd /mnt/share && ${install}`);
  await installing.stop({ sync: true });
  expect(await output(await start({ disks, cmdline }), "readlink /proc/$PPID/exe")).toBe("/usr/local/bin/tabvisor-agent");
});

test("sg3-utils and Linux use a disk's reservations, mode pages and WRITE AND VERIFY", async () => {
  const vm = await start({ disks: [`memdiff:${BOOKWORM}`, "mem:7M"], paravisor: true });
  const disk = await output(vm, "lsblk -dnpo NAME,SIZE | sed -n 's/ *7M//p'");
  const persist = (flags: string) => `sg_persist -n ${flags} ${disk}`;
  await output(vm, `${persist("-o -G -S abc")} && ${persist("-o -R -K abc -T 5")}`);
  expect(await output(vm, persist("-r"))).toMatch(/Key=0xabc\s.*Write Exclusive, registrants only/);
  // sg3-utils exits with 24 for a reservation conflict.
  expect((await vm.exec(persist("-o -L -K def -T 5"))).code).toBe(24);
  const cache = `/sys/block/${disk.slice("/dev/".length)}/device/scsi_disk/*/cache_type`;
  expect(await output(vm, `echo write back | tee ${cache} > /dev/null && cat ${cache}`)).toBe("write back");
  await output(vm, `sg_write_verify -b 1 -l 8 -n 1 -i /usr/bin/dash -I 512 ${disk} && cmp -n 512 -i 0:4096 /usr/bin/dash ${disk}`);
});
