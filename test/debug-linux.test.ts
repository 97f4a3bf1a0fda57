// Debugging Linux under KASLR, in one boot. debug.long.test.ts does more, with the kernel's real symbols and tools.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, expect, onTestFinished, test } from "vitest";
import { Machine } from "../src/index.ts";
import { run, scratch } from "./support/command.ts";
import { fakeVmlinux, gdb, GDB_SCRIPT, kallsyms, LINKED_TEXT, printed, readKallsyms } from "./support/gdb.ts";
import { ASSEMBLER } from "./system/assemble.ts";

const { folder } = scratch(afterAll);

test("an NMI panics Linux, and its core and gdb both know where KASLR has put it, even after a reset", ASSEMBLER, async () => {
  const [dump, warnings] = [join(folder, "vmcore"), []];
  const vm = await Machine.start({ memory: "256M", dump, gdb: 0, onWarning: (message) => warnings.push(message) });
  onTestFinished(() => vm.stop());
  const { stdout } = await vm.exec(`sysctl -qw kernel.unknown_nmi_panic=1; uname -r; ${kallsyms("_stext", "start_kernel")}`);
  const symbols = readKallsyms(stdout);
  const text = symbols._stext.address.toString(16);
  const code = await vm.memory.read(symbols._stext.address, 8192, { virtual: true });
  await expect(vm.memory.read(0n, 1, { virtual: true })).rejects.toThrow("0x0 is not mapped");
  await vm.nmi();
  expect(await vm.waitForHalt()).toMatchObject({ log: expect.stringMatching(/NMI received for unknown reason.*NMI: Not continuing/s) });

  const head = readFileSync(dump).toString("latin1", 0, 8192);
  for (const line of [`OSRELEASE=${stdout.split("\n")[0]}`, `SYMBOL(_stext)=${text}`, "SYMBOL(prb)="]) expect(head).toContain(line);
  const copy = join(folder, "text");
  await run("gdb", ["-nx", "-batch", "-c", dump, "-ex", `dump binary memory ${copy} 0x${text} 0x${text}+8192`]);
  expect(readFileSync(copy).equals(code)).toBe(true);

  const [port, vmlinux] = [await vm.inspect("gdb/port"), await fakeVmlinux(join(folder, "vmlinux"), symbols)];
  const where = "print/x (unsigned long) &_stext";
  expect(printed(await gdb(port, [where], { before: [vmlinux] }))).toEqual([`0x${text}`]);
  // lx-symbols loads the kernel again in this way. One reset in some hundreds gets the same offset, and so no stop of its own.
  const reload = `python gdb.execute("symbol-file"); gdb.execute("symbol-file ${vmlinux}")`;
  const toStart = 'python while not gdb.breakpoints()[0].hit_count: gdb.execute("continue")';
  const commands = [
    reload,
    where,
    "break *start_kernel",
    "monitor reset",
    "maintenance flush register-cache",
    toStart,
    "print/x $pc",
    "kill",
  ];
  const output = await gdb(port, commands, { before: [vmlinux, "-x", GDB_SCRIPT] });
  const start = LINKED_TEXT + BigInt(await vm.inspect("boot/kaslr/virtual")) + symbols.start_kernel.offset;
  expect(printed(output), output).toEqual([`0x${text}`, `0x${start.toString(16)}`]);
  expect(warnings).toEqual([]);
});
