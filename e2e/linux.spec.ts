// The default guest on the page. Each test is one boot, with its checks as steps.
import { mkdirSync, readFileSync } from "node:fs";
import { expect, test } from "tabvisor/playwright";
import { LINUX_CHECKS, output } from "../test/support/linux-checks.ts";
import { compileVsockTool } from "../test/support/vsock.ts";
import { expectPrompt, openPanel, screen, state } from "./support/page.ts";

test("the guest is the same as in Node", async ({ vm, page }, { outputDir }) => {
  await test.step("sockets connect both ways", async () => {
    mkdirSync(outputDir, { recursive: true });
    await vm.exec("cat > /bin/vsock; chmod +x /bin/vsock", { stdin: readFileSync(compileVsockTool(outputDir)) });
    await output(vm, "vsock listen 5000 'wc -c'");
    const answers = await page.evaluate(async () => {
      const { vsock } = window.tabvisor;
      const socket = await vsock.connect(5000);
      await new Blob([new Uint8Array(1_000_000)]).stream().pipeTo(socket.writable);
      const listener = await vsock.listen(6000);
      const command = window.tabvisor.exec("vsock connect 6000 'echo hello; vsock shutdown; cat >&2'");
      const { readable, writable } = await listener.accept();
      await readable.pipeTo(writable);
      return [await new Response(socket.readable).text(), (await command).stderr];
    });
    expect(answers).toEqual(["1000000\n", "hello\n"]);
  });
  for (const [name, check] of Object.entries(LINUX_CHECKS)) await test.step(name, () => check(vm, expect));
});

test.describe(() => {
  test.use({ permissions: ["clipboard-read", "clipboard-write"] });

  test("the console", async ({ vm, page }) => {
    const paste = async (text) => {
      await page.evaluate((copied) => navigator.clipboard.writeText(copied), text);
      await page.keyboard.press("Control+V");
    };
    await expectPrompt(page);

    await test.step("takes typing and shows UTF-8, and markup as text", async () => {
      await page.keyboard.type("clear; echo grüß$((6 * 7)) '<img src=x>' 日本\n");
      await expect(screen(page)).toContainText("grüß42 <img src=x> 日本");
      await expect(page.locator(".console img")).toHaveCount(0);
    });

    await test.step("copies and pastes", async () => {
      await screen(page)
        .getByText("grüß42")
        .dblclick({ position: { x: 8, y: 8 }, force: true });
      await page.keyboard.press("Control+C");
      await expect.poll(() => page.evaluate(() => navigator.clipboard.readText())).toBe("grüß42");
      await page.keyboard.type("echo pasted-");
      await page.keyboard.press("Control+V");
      await page.keyboard.type("-$((1 + 1))\n");
      await vm.console.waitFor("pasted-grüß42-2");
    });

    await test.step("shows Greek, Cyrillic and CJK at the prompt, with two cells for a wide character", async () => {
      const cursorX = async () => (await screen(page).locator(".xterm-cursor").boundingBox()).x;
      const typeAndMeasure = async (text) => {
        const before = await cursorX();
        await page.keyboard.type(text);
        await expect(screen(page)).toContainText(text);
        return (await cursorX()) - before;
      };
      await page.keyboard.type("clear\n");
      await expect(screen(page)).toHaveText("tabvisor:~#");
      const cell = (await typeAndMeasure("echo")) / 4;
      expect(Math.round((await typeAndMeasure(" αβγ где")) / cell)).toBe(8);
      expect(Math.round((await typeAndMeasure("日本語")) / cell)).toBe(6);
      await page.keyboard.press("Backspace");
      await page.keyboard.type("=$((2 + 2))\n");
      await expect(screen(page)).toContainText("αβγ где日本=4");
    });

    await test.step("takes a long pasted line whole", async () => {
      await paste(`printf %s ${"0123456789".repeat(1000)} | wc -c`);
      await page.keyboard.press("Enter");
      await vm.console.waitFor(/^10000\r$/m);
    });

    await test.step("takes Ctrl+C after a paste that a command does not read, and runs none of that paste", async () => {
      await page.keyboard.type("echo asleep-$((1 + 2)); sleep 1000\n");
      await vm.console.waitFor("asleep-3");
      await paste("touch /tmp/pasted\n".repeat(20_000));
      await page.keyboard.press("Control+c");
      await page.keyboard.type("ls /tmp/pasted\n");
      await vm.console.waitFor(/tmp\/pasted'?: No such file/);
    });

    await test.step("tells the guest its size", async () => {
      const size = async () => (await output(vm, "stty size < /dev/ttyS0")).split(" ").map(Number);
      const [, columns] = await size();
      await page.setViewportSize({ width: 1600, height: 900 });
      await expect.poll(async () => (await size())[1]).toBeGreaterThan(columns);
      await expect(screen(page).locator("> div")).toHaveCount((await size())[0]);
    });

    await test.step("does not hold the guest back when the tab is hidden and its timers have stopped", async () => {
      await page.evaluate(() => {
        const held = [];
        const { setTimeout } = window;
        Object.defineProperty(document, "hidden", { value: true, configurable: true });
        window.setTimeout = (callback) => held.push(callback);
        window.show = () => {
          window.setTimeout = setTimeout;
          delete document.hidden;
          for (const callback of held) setTimeout(callback);
        };
      });
      await output(vm, "(seq 100000; echo; echo finished) > /dev/ttyS0");
      await page.evaluate(() => window.show());
      await expect(screen(page)).toContainText("finished");
    });

    await test.step("says why the guest has crashed, and starts it again", async () => {
      await page.keyboard.type("echo c > /proc/sysrq-trigger\n");
      await expect(state(page)).toHaveText("Crashed");
      await expect(page.locator(".banner")).toContainText("sysrq triggered crash");
      await page.getByRole("button", { name: "Start again" }).click();
      await expect(state(page)).toHaveText("Running");
    });
  });
});

test("the panels", async ({ vm, page }) => {
  const readDisk = () => output(vm, "dd if=/dev/sda of=/dev/null bs=64k skip=16 count=32 iflag=direct");

  await test.step("VMBus shows packets passing through the rings", async () => {
    const channel = (await openPanel(page, "VMBus")).getByRole("listitem", { name: "Channel 1, storvsp" });
    await expect(channel).toContainText("open");
    const packets = async () => Number((await channel.locator(".packets").first().textContent()).replaceAll(",", ""));
    const before = await packets();
    await Promise.all([expect(channel.locator(".drained").first()).toBeAttached(), readDisk()]);
    await expect.poll(packets).toBeGreaterThanOrEqual(before + 32);
  });

  await test.step("the plots have seen it", async () => {
    for (const title of ["Instructions", "Hypercalls", "Interrupts", "Disk"]) {
      await expect(page.getByRole("figure", { name: title }).getByRole("img")).toHaveAttribute("aria-label", /: [1-9]/);
    }
  });

  await test.step("the trace decodes, pairs, filters and exports", async () => {
    const panel = await openPanel(page, "Trace");
    await panel.getByRole("button", { name: "Record" }).click();
    await expect(panel.getByRole("button", { name: "Stop" })).toBeVisible();
    await readDisk();
    await panel.getByRole("button", { name: "Stop" }).click();
    await expect(panel.getByText("HvSignalEvent").first()).toBeVisible();
    await panel.getByRole("button", { name: "SCSI" }).click();
    await expect(panel.getByText("HvSignalEvent")).toHaveCount(0);
    await panel.getByRole("searchbox").fill("read 2048, 128");
    await expect(panel.getByRole("listitem")).toHaveText([
      /READ\(10\).*LUN 0, LBA 2048, 128 sectors.*16 guest pages.*completion: ok, 64 KiB/,
    ]);
    const [download] = await Promise.all([page.waitForEvent("download"), panel.getByRole("button", { name: "Export" }).click()]);
    const { traceEvents } = JSON.parse(readFileSync(await download.path(), "utf8"));
    expect(traceEvents.filter(({ cat }) => cat === "scsi").map(({ ph, name }) => ph + name)).toEqual(["bREAD(10)", "eREAD(10)"]);
  });

  await test.step("the memory map shows what the guest has used and placed", async () => {
    const panel = await openPanel(page, "Memory");
    await expect(panel).toContainText("512 MiB of RAM");
    await expect(panel.getByRole("row", { name: /hypercall page/ })).toBeAttached();
    await expect(panel.locator("path.code")).toHaveAttribute("d", /^M/);
  });

  await test.step("the processor's registers are those of the paused guest", async () => {
    const panel = await openPanel(page, "Processor");
    await page.getByRole("button", { name: "Pause" }).click();
    await expect(state(page)).toHaveText("Paused");
    await expect(panel).toContainText("64-bit");
    await expect(panel.locator("[data-register=rip] dd")).toHaveText((await vm.inspect("partition/processor/rip")).slice(2));
    await page.getByRole("button", { name: "Run", exact: true }).click();
  });

  await test.step("the tree opens, is searched, and takes a checked edit", async () => {
    const panel = await openPanel(page, "Inspect");
    await panel.getByRole("button", { name: "vmbus", exact: true }).click();
    await expect(panel.locator('[data-path="vmbus/version"]')).toContainText("5.3");
    await panel.getByRole("searchbox").fill("trace capacity");
    const field = panel.getByLabel("trace/capacity");
    await field.fill("5");
    await field.press("Enter");
    await expect(panel.getByRole("alert")).toContainText("must be a whole number from 100");
    await field.pressSequentially("00\n");
    await expect.poll(() => vm.inspect("trace/capacity")).toBe(500);
  });

  await test.step("all of them can be open at once", async () => {
    await page.getByRole("tab", { name: "All" }).click();
    await expect(page.locator(".panel")).toHaveCount((await page.getByRole("tab").count()) - 2);
    await expect(page.getByText("This panel has failed")).toHaveCount(0);
  });

  await test.step("the power button shuts the guest down", async () => {
    await expect.poll(() => vm.health()).toBe("ok");
    await page.getByRole("button", { name: "Power off" }).click();
    expect(await vm.waitForHalt()).toMatchObject({ reason: "power-off" });
    await expect(state(page)).toHaveText("Off");
  });
});
