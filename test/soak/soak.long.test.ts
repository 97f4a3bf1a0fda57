// TABVISOR_SOAK_MINUTES sets how long it lasts, and TABVISOR_SOAK_SEED what the host does when.
import { afterAll, expect, onTestFailed, onTestFinished, test } from "vitest";
import { Machine } from "tabvisor";
import { Random } from "../cpu/random.ts";
import { scratch } from "../support/command.ts";
import { settledMemory } from "../support/host-memory.ts";
import { finishLoad, loadFailures } from "./guest-load.ts";
import { Soak } from "./soak.ts";

const MINUTES = Number(process.env.TABVISOR_SOAK_MINUTES ?? 30);
const SEED = process.env.TABVISOR_SOAK_SEED ?? "1";
/** For the boot, and for the last passes. */
const SPARE_MINUTES = 30;
/** How much the host's memory may differ between two moments, in MiB, as the guest uses more or less of its own. */
const MEMORY_SWING = 200;
const { folder } = scratch(afterAll);

test(
  `a busy guest loses nothing in ${MINUTES} minutes of the host's changes, with the seed ${SEED}`,
  { timeout: (MINUTES + SPARE_MINUTES) * 60_000 },
  async () => {
    const soak = new Soak(await Machine.start({ guest: "debian", cpus: 2, memory: "512M", paravisor: true }), new Random(SEED), folder);
    onTestFinished(() => soak.vm.stop());
    onTestFailed(() => console.log(soak.vm.console.text.slice(-4000)));
    await soak.begin();
    const start = performance.now();
    const minutes = (): number => (performance.now() - start) / 60_000;
    const report = (text: string): void => void process.stdout.write(`${minutes().toFixed(1)} min: ${text}\n`);
    const memory: number[] = [];
    while (minutes() < MINUTES || memory.length < 2) {
      await soak.round(report);
      expect(await loadFailures(soak.vm)).toBe("");
      memory.push(await settledMemory());
      report(`the host uses ${memory.at(-1)} MiB`);
    }
    report(`passes: ${JSON.stringify(await finishLoad(soak.vm))}`);
    expect(await loadFailures(soak.vm)).toBe("");
    const third = Math.ceil(memory.length / 3);
    expect(Math.min(...memory.slice(-third))).toBeLessThan(Math.max(...memory.slice(0, third)) + MEMORY_SWING);
  },
);
