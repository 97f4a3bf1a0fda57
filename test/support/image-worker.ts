// Usage: image-worker DISK WORKLOAD. Performs a workload until it is killed, and prints a dot after each step.
import { writeSync } from "node:fs";
import { openDisk } from "../../src/disk/open.ts";
import { parseDisk } from "../../src/disk/spec.ts";
import { perform, steps } from "../../src/disk/testing/workload.ts";
import { workerHost } from "../../src/host/node-worker.ts";

const disk = await openDisk(parseDisk(process.argv[2]!), workerHost);
for (const step of steps(JSON.parse(process.argv[3]!))) {
  await perform(disk, step);
  writeSync(1, ".");
}
