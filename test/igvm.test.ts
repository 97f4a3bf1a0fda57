import { spawnSync } from "node:child_process";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { GiB, MiB } from "../src/base/size.ts";
import { disassemble } from "../src/firmware/acpi/testing/iasl.ts";
import { writeIgvm } from "../src/igvm.ts";
import { Machine } from "../src/index.ts";
import { confidentialFile, PARAMETERS, relocatableGuest } from "../src/loader/igvm/testing/files.ts";
import { GUEST, scratch, tabvisor } from "./support/command.ts";
import { SPIN } from "./support/tiny-guests.ts";

const { folder, file } = scratch(afterAll);

/** What print-parameters.s reports. */
function parseReport(output) {
  const [registers, ...values] = output
    .trim()
    .split("\n")
    .map((line) => Buffer.from(line, "hex"));
  const [base, cr3, gdt] = [0, 8, 24].map((offset) => Number(registers.readBigUInt64LE(offset)));
  return { base, cr3, gdt, ...Object.fromEntries(PARAMETERS.map((name, index) => [name, values[index]])) };
}

const u64s = (bytes, count) => Array.from({ length: count }, (_, index) => Number(bytes.readBigUInt64LE(index * 8)));

describe("a relocatable guest", () => {
  test.each([
    ["native", 64 * MiB, 256 * MiB],
    ["vsm", 2.5 * GiB, 3 * GiB],
  ])("runs as %s at %i, and prints the machine's parameters", async (platform, base, memory) => {
    const guest = file(`${platform}.igvm`, writeIgvm(relocatableGuest(platform)));
    const flags = ["--igvm-base", `0x${base.toString(16)}`, "--memory", String(memory), "--cmdline", 'say "hi"'];
    const { code, stdout, stderr } = await tabvisor(["run", "--igvm", guest, ...flags]);
    expect([code, stderr]).toEqual([0, ""]);
    const report = parseReport(stdout);
    expect(report).toMatchObject({ base, cr3: base + 2 * MiB, gdt: base + 4096 });
    expect([report.vpCount.readUInt32LE(), report.environmentInfo.readUInt32LE()]).toEqual([1, 0]);
    expect(u64s(report.memoryMap, 6)).toEqual([0, memory / 4096, 0, 0, 0, 0]);
    expect(u64s(report.mmioRanges, 4)).toEqual([0xf_8000, 0x8000, 0x10_0000, 0x2_0000]);
    expect(report.commandLine.toString("latin1", 0, 9)).toBe('say "hi"\0');

    const table = (name) => disassemble(report[name].subarray(0, report[name].readUInt32LE(4)));
    expect(table("madt")).toContain("Address : FEC00000");
    expect(table("srat")).toContain(`Address Length : ${memory.toString(16).toUpperCase().padStart(16, "0")}`);
    expect(table("slit")).toContain("Locality 0 : 0A");
    expect(table("pptt")).toContain("Physical package : 1");

    const dtc = spawnSync("dtc", ["-I", "dtb", "-O", "dts"], { input: report.deviceTree, encoding: "utf8" });
    expect([dtc.status, dtc.stderr]).toEqual([0, ""]);
    expect(dtc.stdout).toContain(`reg = <0x00 0x00 0x00 0x${memory.toString(16)}>;`);
    expect(dtc.stdout).toMatch(/cpu@0 .*"microsoft,vmbus".*bootargs = "say \\"hi\\""/s);
  });

  test("boots at the same base again after a snapshot", async () => {
    const spinning = relocatableGuest();
    spinning.headers.find(({ type }) => type === "pageData").data.set(SPIN);
    const vm = await Machine.start({ igvm: writeIgvm(spinning), igvmBase: "32M", memory: "128M" });
    onTestFinished(() => vm.stop());
    const snapshot = await vm.save();
    await vm.stop();
    const copy = await Machine.restore(snapshot);
    onTestFinished(() => copy.stop());
    await copy.reset();
    expect([copy.state, await copy.inspect("boot/entry")]).toEqual(["running", "0x2000000"]);
  });
});

describe("the default kernel, packed", () => {
  const packed = join(folder, "linux.igvm");
  const CMDLINE = "console=ttyS0 root=/dev/sda rw";

  beforeAll(async () => {
    const files = ["--kernel", join(GUEST, "vmlinuz"), "--initrd", join(GUEST, "initrd.cpio")];
    expect(await tabvisor(["igvm", "build", ...files, "--cmdline", CMDLINE, "-o", packed])).toMatchObject({ code: 0, stderr: "" });
  });

  test.each([
    [256, undefined, CMDLINE],
    [2048, "quiet", `${CMDLINE} quiet`],
  ])("boots to a shell with %i MiB", async (size, cmdline, whole) => {
    const vm = await Machine.start({ igvm: packed, cmdline, memory: size * MiB, disks: [`memdiff:${join(GUEST, "root.qcow2")}`] });
    onTestFinished(() => vm.stop());
    await vm.console.waitFor(/tabvisor:~# /);
    vm.console.write('echo "<$(cat /proc/cmdline)|$(cat /sys/class/dmi/id/sys_vendor)|$(grep RAM /proc/iomem | tail -1)>"\n');
    await vm.console.waitFor(`<${whole}|Microsoft Corporation|00100000-${(size * MiB - 1).toString(16).padStart(8, "0")} : System RAM>`);
  });

  test("dump shows it as text and as JSON", async () => {
    expect((await tabvisor(["igvm", "dump", packed])).stdout).toMatch(/Runs here on its native platform.*memoryMap.*vpContext/s);
    const { headers } = JSON.parse((await tabvisor(["igvm", "dump", packed, "--json"])).stdout);
    expect(headers.at(-1)).toMatchObject({
      index: headers.length - 1,
      type: "vpContext",
      registers: { rbp: expect.stringMatching(/^0x1000\w{3}$/) },
    });
  });
});

describe("errors are one line, with exit code 2", () => {
  const confidential = writeIgvm(confidentialFile());

  test.each([
    [["run", "--igvm", file("snp.igvm", confidential)], "snp.igvm: it needs AMD SEV-SNP or Intel TDX"],
    [["igvm", "dump", file("cut.igvm", confidential.subarray(0, -1))], "cut.igvm: header 6 (vpContext): its data is missing"],
    [["run", "--kernel", join(folder, "snp.igvm")], "load it with --igvm"],
    [["igvm", "build", "--kernel", file("text", "text"), "-o", join(folder, "out")], "text is not a kernel"],
  ])("%#", async (args, message) => {
    const { code, stdout, stderr } = await tabvisor(args);
    expect([code, stdout, stderr.trimEnd().split("\n")]).toEqual([2, "", [expect.stringContaining(message)]]);
  });
});
