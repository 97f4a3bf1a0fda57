// The debugger of the Processor panel.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "tabvisor/playwright";
import { scratch } from "../test/support/command.ts";
import { kallsyms, link, LINKED_TEXT, readKallsyms } from "../test/support/gdb.ts";
import { tinyGuest } from "../test/support/tiny-guests.ts";
import { drop, openPanel, state, typeInto } from "./support/page.ts";

const { folder } = scratch(test.afterAll);
const SLOW = { timeout: 120_000 };

function partsOf(panel) {
  return {
    next: panel.locator(".listing [aria-current=true]"),
    press: (name) => panel.getByRole("button", { name, exact: true }).click(),
    async enter(label, text) {
      await typeInto(panel.getByLabel(label), text);
      await panel.getByLabel(label).press("Enter");
    },
  };
}

test.describe("with a small program", () => {
  test.use({ machine: { kernel: tinyGuest(), memory: "128M", paused: true } });

  test("an ELF file gives names on the panel and is a kernel elsewhere; steps, breakpoints and watchpoints follow it", async ({
    vm,
    page,
  }) => {
    const source = "start: call count\nagain: jmp start\ncount: incl total\ndone: ret\n.align 4096\ntotal: .long 0x40\n";
    const program = readFileSync(await link(join(folder, "counter"), source, 0x100_0000));
    expect(await vm.inspect("machine/state")).toBe("paused");
    await drop(page.locator(".xterm"), { counter: program });
    await page.getByRole("dialog").getByRole("button", { name: "Start" }).click();
    const panel = await openPanel(page, "Processor");
    const { next, press, enter } = partsOf(panel);
    await expect(next).toContainText("call 0x1000007", SLOW);

    await enter("Where to stop", "count");
    await expect(panel.getByRole("alert")).toContainText("load a System.map or a vmlinux");
    await drop(panel, { counter: program });
    await expect(next).toContainText("call count");
    await press("Step over");
    await expect(next).toContainText("jmp start");
    await panel.getByRole("button", { name: "Step", exact: true }).press("Enter");
    await expect(next).toContainText("call count");
    await page.keyboard.press("Enter");
    await expect(next).toContainText("inc dword ptr [total]");

    await enter("Memory to show", "total");
    await expect(panel.getByLabel("Bytes", { exact: true })).toContainText("41 00 00 00");
    await press("Breakpoint at 0x1000007");
    await press("Continue");
    await expect(panel.getByLabel("Bytes", { exact: true })).toContainText("42 00 00 00");
    await press("Remove count");
    await panel.getByLabel("Stop when it").selectOption("Is written");
    await enter("Where to stop", "total");
    await press("Continue");
    await expect(next).toContainText("ret");
    await expect(panel.getByLabel("Breakpoints")).toContainText("totalis written, 4 Bstopped here");
    await expect(panel.getByLabel("Bytes", { exact: true })).toContainText("43 00 00 00");
  });
});

test("a System.map is right under KASLR, and its breakpoints follow the kernel through a reset", async ({ vm, page }) => {
  const symbols = readKallsyms((await vm.exec(kallsyms("start_kernel", "__x64_sys_newuname", "linux_banner", "_end"))).stdout);
  const mapAt = (shift) =>
    Buffer.from(
      Object.entries(symbols)
        .map(([name, { offset }]) => `${(LINKED_TEXT + offset + (offset && shift)).toString(16)} T ${name}\r\n`)
        .join(""),
    );
  await drop(page.locator(".xterm"), { "System.map-other": mapAt(64n) });
  const panel = await openPanel(page, "Processor");
  const { next, press, enter } = partsOf(panel);
  await expect(panel.getByRole("alert")).toContainText("belongs to another kernel");
  await drop(panel, { "System.map": mapAt(0n) });
  await expect(panel.getByRole("alert")).toHaveCount(0);
  const hasDisassembler = () => page.evaluate(() => performance.getEntriesByType("resource").some(({ name }) => name.includes("iced")));
  expect(await hasDisassembler()).toBe(false);

  await enter("Memory to show", "linux_banner");
  await expect(panel.getByLabel("Bytes", { exact: true })).toContainText("Linux ve");
  await enter("Where to stop", "__x64_sys_newuname");
  await expect(panel.getByLabel("Breakpoints")).toContainText("__x64_sys_newuname");
  const uname = vm.exec("uname");
  await expect(next).toContainText(`__x64_sys_newuname:${symbols.__x64_sys_newuname.address.toString(16)}`, SLOW);
  expect(await hasDisassembler()).toBe(true);
  await page.screenshot({ path: test.info().outputPath("stopped.png") });
  await press("Remove __x64_sys_newuname");
  await press("Continue");
  expect((await uname).stdout).toBe("Linux\n");

  await enter("Where to stop", "start_kernel");
  await expect(panel.getByLabel("Breakpoints")).toContainText("start_kernel");
  await vm.reset();
  await expect(state(page)).toHaveText("Paused", SLOW);
  const start = LINKED_TEXT + BigInt(await vm.inspect("boot/kaslr/virtual")) + symbols.start_kernel.offset;
  await expect(next).toContainText(`start_kernel:${start.toString(16)}`);
});

test.describe("with two processors", () => {
  test.use({ machine: { cpus: 2, memory: "256M" } });

  test("the panel shows the one that reaches a breakpoint, and can show and step the other", async ({ vm, page }) => {
    const { __x64_sys_sethostname: call } = readKallsyms((await vm.exec(kallsyms("__x64_sys_sethostname"))).stdout);
    await expect(page.getByText("2 CPUs")).toBeVisible();
    const panel = await openPanel(page, "Processor");
    const { next, press, enter } = partsOf(panel);
    const shown = panel.getByRole("group", { name: "Processors" }).getByRole("button", { pressed: true });
    await expect(shown).toHaveText("CPU 0");
    await vm.exec("mkfifo /tmp/go; taskset -c 1 sh -c 'read line < /tmp/go; hostname other' > /dev/null 2>&1 &");
    await enter("Where to stop", `0x${call.address.toString(16)}`);
    await expect(panel.getByLabel("Breakpoints")).toContainText(call.address.toString(16));
    const go = vm.exec("echo > /tmp/go");
    await expect(next).toContainText(call.address.toString(16), SLOW);
    await expect(shown).toHaveText("CPU 1");
    await page.screenshot({ path: test.info().outputPath("two-processors.png") });

    const rips = () => Promise.all([0, 1].map((vp) => vm.inspect(`partition/processors/${vp}/processor/rip`)));
    const before = await rips();
    await press("CPU 0");
    await expect(shown).toHaveText("CPU 0");
    await press("Step");
    await expect.poll(async () => (await rips()).map((rip, vp) => rip !== before[vp])).toEqual([true, false]);
    await panel.getByRole("button", { name: /^Remove/ }).click();
    await press("Continue");
    expect((await go).code).toBe(0);
  });
});
