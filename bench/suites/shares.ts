import { randomBytes } from "node:crypto";
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Shell } from "../shell.ts";
import type { Suite } from "../suite.ts";

const FILE_MIB = 256;
const [FEW, MANY] = [5000, 50_000];
const [FROM_SHARE, FROM_DISK] = ["reading a file on a share", "reading it as a SCSI disk"];
const listing = (count: number): string => `listing ${count} entries`;

/** Runs a command twice, each time with the guest's caches dropped, and times the second run, whose code is already translated. */
async function timeWarm(shell: Shell, command: string): Promise<number> {
  const once = (): Promise<number> => shell.run("echo 3 > /proc/sys/vm/drop_caches").then(() => shell.time(command));
  return once().then(once);
}

/** A host folder over virtio-fs. */
export const shares: Suite = {
  name: "shares",
  guest: "default",
  subjects: ["node"],
  workloads: ["share-read", "share-list"],

  async measure({ boot, scratch, workloads, record }) {
    const folder = scratch();
    const counts = workloads.includes("share-list") ? [FEW, MANY] : [];
    writeFileSync(join(folder, "large"), Buffer.alloc(FILE_MIB * 2 ** 20, randomBytes(4099)));
    for (const count of counts) {
      mkdirSync(join(folder, `${count}`));
      for (let index = 0; index < count; index++) writeFileSync(join(folder, `${count}/file-${index}`), "");
    }
    const shell = await boot({ shares: [folder], disks: [`raw:${join(folder, "large")},ro`] });
    for (const [metric, path] of workloads.includes("share-read")
      ? [
          [FROM_SHARE, "/mnt/share/large"],
          [FROM_DISK, "/dev/sdb"],
        ]
      : []) {
      record(metric!, FILE_MIB / (await timeWarm(shell, `dd if=${path} of=/dev/null bs=1M 2>&1 | grep -q '^${FILE_MIB}+0'`)), "MiB/s");
    }
    for (const count of counts) {
      record(listing(count), await timeWarm(shell, `[ $(find /mnt/share/${count} -type f | wc -l) = ${count} ]`), "s");
    }
  },

  targets: (median, subject) => [
    { what: "a share's speed against a disk's", value: median(subject, FROM_SHARE) / median(subject, FROM_DISK), atLeast: 0.7 },
    { what: "time for ten times the entries", value: median(subject, listing(MANY)) / median(subject, listing(FEW)), atMost: 13 },
  ],
};
