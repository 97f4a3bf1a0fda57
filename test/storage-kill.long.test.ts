// The guest writes and flushes numbered files, and says so after each. Its host is killed at a random moment.
import { spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { join } from "node:path";
import { chromium } from "@playwright/test";
import fc from "fast-check";
import { afterAll, expect, test } from "vitest";
import { findChromium } from "../src/kits/chromium.ts";
import { GUEST, scratch, serve, start, TABVISOR, tabvisor } from "./support/command.ts";

const ROUNDS = Number(process.env.TABVISOR_KILLS ?? 25);
const FILE_SIZE = 30_000;
const { folder } = scratch(afterAll);

/** Prints a digest of the files so far, and then adds more, while other writes and discards go on unflushed. */
const script = (flushed) => `mkdir -p /root/kept && cd /root/kept
  echo "digest $(seq ${flushed} | xargs -r cat | md5sum)"
  while :; do head -c 500000 /dev/zero > ../churn; sync; rm ../churn; fstrim /; done &
  n=${flushed}
  while n=$((n + 1)); do
    yes $n | head -c ${FILE_SIZE} | dd of=$n conv=fsync 2>/dev/null && sync . && echo "flushed $n."
  done`;

function digestOf(count) {
  const hash = createHash("md5");
  for (let n = 1; n <= count; n++) hash.update(Buffer.alloc(FILE_SIZE, `${n}\n`));
  return hash.digest("hex");
}

/** `launch` boots a guest that runs a script, and returns a function that kills it. The last round only checks. */
async function killRepeatedly(launch, rounds = ROUNDS) {
  let flushed = 0;
  for (const [round, delay] of fc.sample(fc.noBias(fc.nat(1500)), { seed: 7, numRuns: rounds + 1 }).entries()) {
    let text = "";
    const kill = await launch(script(flushed), (more) => (text += more));
    try {
      await expect.poll(() => text, { timeout: 900_000, interval: 100 }).toMatch(/flushed \d+\./);
      await new Promise((resolve) => setTimeout(resolve, delay));
    } finally {
      await kill();
    }
    expect(text.split("\n")[0]).toBe(`digest ${digestOf(flushed)}  -`);
    console.log(`after ${round} kills, all ${flushed} flushed files are there`);
    flushed = Number([...text.matchAll(/flushed (\d+)\./g)].at(-1)[1]);
  }
}

test.for([
  { bus: "SCSI", flags: [], rounds: ROUNDS },
  { bus: "NVMe", flags: ["--nvme-root"], rounds: 2 * ROUNDS },
])("a killed process loses no write that was flushed to $bus, and ext4 stays whole", async ({ bus, flags, rounds }) => {
  const layer = join(folder, `${bus}.layer`);
  await killRepeatedly((commands, onOutput) => {
    const { child, ended } = start(process.execPath, [
      TABVISOR,
      "run",
      "--memory",
      "128M",
      "--keep",
      layer,
      ...flags,
      "--",
      "sh",
      "-c",
      commands,
    ]);
    for (const stream of [child.stdout, child.stderr]) stream.on("data", onOutput);
    return () => (child.kill("SIGKILL"), ended);
  }, rounds);
  const image = join(folder, `${bus}.raw`);
  expect(await tabvisor(["disk", "convert", `diff:${layer}:${join(GUEST, "root.qcow2")}`, image])).toMatchObject({ code: 0 });
  spawnSync("e2fsck", ["-p", "-E", "journal_only", image]);
  expect(spawnSync("e2fsck", ["-fn", image], { encoding: "utf8" })).toMatchObject({ status: 0 });
});

test("a killed tab loses no flushed write", async ({ onTestFinished }) => {
  const server = await serve(["serve", "--port", "0", "--memory", "128M", "--keep", "root"]);
  onTestFinished(server.stop);
  // A context that is not persistent keeps its files in memory.
  const context = await chromium.launchPersistentContext(join(folder, "profile"), {
    executablePath: findChromium(chromium.executablePath()),
  });
  onTestFinished(() => context.close());
  await killRepeatedly(async (commands, onOutput) => {
    const page = await context.newPage();
    await page.exposeFunction("onOutput", onOutput);
    await page.goto(`${server.link}&offline=0&panel=none`);
    await page.waitForFunction("window.tabvisor", null, { timeout: 600_000 });
    await page.evaluate((line) => {
      const text = window.tabvisor.spawn(line).stdout.pipeThrough(new TextDecoderStream());
      void text.pipeTo(new WritableStream({ write: (more) => void window.onOutput(more) }));
    }, commands);
    const session = await context.newCDPSession(page);
    return async () => {
      session.send("Page.crash").catch(() => undefined);
      await page.waitForEvent("crash");
      await page.close();
    };
  });
});
