import { expect, test } from "tabvisor/playwright";
import { seededRandom } from "../src/disk/testing/workload.ts";
import { ECHO, tinyGuest, UNDEFINED_OPCODE } from "../test/support/tiny-guests.ts";
import { linkOf, openPanel } from "./support/page.ts";
import { Walk } from "./support/walk.ts";

const SEED = Number(process.env.TABVISOR_SEED ?? 1);
const QUICK_STEPS = 30;
const MAX_STEPS = 600;

function readShare(walk) {
  return walk.machine((vm) =>
    vm.shares.share.readFile("note").then(
      (bytes) => new TextDecoder().decode(bytes),
      () => "",
    ),
  );
}

/** It crashes at the first key. It cannot write a disk, so its one file is in a share, and is put there from outside. */
const TINY_KERNEL = tinyGuest(ECHO.slice(0, -4), UNDEFINED_OPCODE);
const tiny = {
  crash: (walk) => walk.machine((vm) => vm.console.write("x")),
  async write(walk, text) {
    await walk.machine((vm, content) => vm.shares.share.writeFile("note", content), text);
    await expect(walk.page.getByRole("button", { name: "Only in memory" })).toBeVisible();
    return ["share"];
  },
  read: readShare,
};

/** A file on the root, one in the share, and the start of each other disk. */
const linux = {
  crash: (walk) => walk.machine((vm) => vm.exec("echo c > /proc/sysrq-trigger").then(Boolean, Boolean)),
  async write(walk, text) {
    const luns = (await walk.machine((vm) => vm.disks.list())).slice(1).map(({ lun }) => lun);
    const toDisk = (lun) =>
      `until d=$(ls /sys/bus/scsi/devices/0:0:0:${lun}/block) && [ -b /dev/$d ]; do sleep 0.1; done; echo "$t" > /dev/$d`;
    const script = [`t="${text}"`, 'printf "$t" | tee note > /mnt/share/note', ...luns.map(toDisk), "sync"].join("; ");
    expect(await walk.machine((vm, line) => vm.exec(line), script)).toMatchObject({ code: 0 });
    return ["root", "share", ...luns];
  },
  read(walk, place) {
    if (place === "share") return readShare(walk);
    if (place === "root") return walk.machine(async (vm) => (vm.state === "running" ? (await vm.exec("cat note")).stdout : undefined));
    const start = (vm, lun) =>
      vm.disks.export(lun, { format: "raw" }).then(
        (image) => image.slice(0, 99).text(),
        () => "",
      );
    return walk.machine(start, place).then((text) => text.split("\n")[0]);
  },
};

/** Starts from a link, with a snapshot to restore. */
async function walkFrom(page, guest, goesOn) {
  const kernel = await page.evaluate(() => window.tabvisor.config.kernel);
  await page.goto(`${page.url()}&memory=128M&share=mem:${guest === tiny ? `&kernel=${kernel}` : ""}`);
  expect(linkOf(page).get("memory")).toBe("128M");
  const walk = new Walk(
    page,
    { ...guest, tourMachine: `memory=160M&share=mem:${guest === tiny ? `&kernel=${kernel}` : ""}` },
    seededRandom(SEED),
  );
  await openPanel(page, "Snapshots");
  await walk.actions.save();
  try {
    while (goesOn(walk)) await walk.step();
  } finally {
    await test.info().attach("steps", { body: [`seed ${SEED}, from the last step back`, ...walk.steps.toReversed()].join("\n") });
  }
  return walk;
}

test.use({ machine: { kernel: TINY_KERNEL, memory: "128M" } });

test("a short walk through the page's actions", async ({ vm, page }) => {
  await vm.state;
  const { tried } = await walkFrom(page, tiny, ({ steps }) => steps.length < QUICK_STEPS);
  expect(tried.size).toBeGreaterThan(QUICK_STEPS / 2);
});

for (const [name, guest] of Object.entries({ "a tiny guest": tiny, Linux: linux })) {
  test(`every action from every state, with ${name}`, { tag: "@long" }, async ({ vm, page }) => {
    test.setTimeout(3_600_000);
    await vm.state;
    const walk = await walkFrom(page, guest, ({ isComplete, steps }) => !isComplete && steps.length < MAX_STEPS);
    expect(walk.isComplete).toBe(true);
  });
}
