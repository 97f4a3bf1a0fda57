import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { medianOf, type Suite } from "../suite.ts";

const DISK_MIB = 128;
const PASSES = 7;
const SERVICINGS = 9;
const BOOT = "cold boot";
const BLACKOUT = "a servicing's blackout under load";

/** Arguments of dd, and the MiB that they move. One request is in flight at a time, which is the worst case for a relay. */
const JOBS: Readonly<Record<string, { dd: string; mib: number }>> = {
  "relay-write-1M": { dd: `if=/dev/zero of=/dev/sdb bs=1M count=${DISK_MIB} oflag=direct`, mib: DISK_MIB },
  "relay-read-1M": { dd: "if=/dev/sdb of=/dev/null bs=1M iflag=direct", mib: DISK_MIB },
  "relay-read-64K": { dd: "if=/dev/sdb of=/dev/null bs=64k count=1024 iflag=direct", mib: 64 },
  "relay-read-4K": { dd: "if=/dev/sdb of=/dev/null bs=4k count=2048 iflag=direct", mib: 8 },
};

const FILL = `head -c 1048576 /dev/urandom > /tmp/block
  for i in $(seq 0 ${DISK_MIB - 1}); do dd if=/tmp/block of=/dev/sdb bs=1M seek=$i oflag=direct status=none; done
  dd if=/dev/sdb bs=1M skip=${DISK_MIB - 1} iflag=direct status=none | cmp /tmp/block`;

/** Two machines take turns, with and without the paravisor. The disk is in memory, so it hides none of the relay's cost. */
export const paravisor: Suite = {
  name: "paravisor",
  guest: "default",
  subjects: ["node", "chromium"],
  workloads: [...Object.keys(JOBS), "service"],

  async measure({ boot, workloads, record }) {
    const disks = [`mem:${DISK_MIB}M`];
    const shells = { direct: await boot({ disks }), relayed: await boot({ disks, paravisor: true }) };
    record(BOOT, shells.direct.bootSeconds * 1000, "ms");
    for (const shell of Object.values(shells)) await shell.run(FILL);
    // The write comes last, since it leaves zeros, which are quicker to read.
    for (const [name, { dd, mib }] of Object.entries(JOBS).toReversed()) {
      if (!workloads.includes(name)) continue;
      const seconds = { direct: [] as number[], relayed: [] as number[] };
      for (let pass = 0; pass < PASSES; pass++) {
        for (const way of ["direct", "relayed"] as const) seconds[way].push(await shells[way].time(`dd ${dd} status=none`));
      }
      for (const [way, times] of Object.entries(seconds)) record(`${name}, ${way}`, mib / medianOf(times), "MiB/s");
    }
    if (workloads.includes("service")) {
      const source = await readFile(join(import.meta.dirname, "../programs/paravisor.js"), "utf8");
      record(BLACKOUT, medianOf((await shells.relayed.running.measure!(source, SERVICINGS)) as number[]), "ms");
    }
  },

  targets: (median, subject) => [
    ...Object.keys(JOBS).map((name) => ({
      what: `${name}: relayed against direct`,
      value: median(subject, `${name}, relayed`) / median(subject, `${name}, direct`),
      atLeast: 0.7,
    })),
    { what: "blackout, in % of a cold boot", value: (100 * median(subject, BLACKOUT)) / median(subject, BOOT), atMost: 5 },
  ],
};
