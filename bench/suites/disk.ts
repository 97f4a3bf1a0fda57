import { writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Suite } from "../suite.ts";

const DISK_MIB = 256;
const SECONDS = 4;
const WARM_UP_SECONDS = 1;

/** Arguments of fio. All I/O is direct. */
const JOBS: Readonly<Record<string, string>> = {
  "write-1M": "--rw=write --bs=1M --iodepth=1",
  "read-1M": "--rw=read --bs=1M --iodepth=1",
  "write-4K": "--rw=randwrite --bs=4k --iodepth=1",
  "read-4K": "--rw=randread --bs=4k --iodepth=1",
  "read-4K-x32": "--rw=randread --bs=4k --iodepth=32",
};

const FIO = "fio --name=bench --direct=1 --ioengine=libaio --output-format=json";

interface Report {
  jobs: [Record<"read" | "write", { bw_bytes: number; runtime: number }>];
}

interface Bus {
  name: string;
  /** What sets the suite's workloads apart from the other's. */
  prefix: string;
  /** The disk's ending, and its name in the guest. */
  ending: string;
  device: string;
  targetRatio: number;
}

/** A second disk: a raw file in Node and in QEMU, and a persistent layer in Chromium. */
function diskSuite({ name: suite, prefix, ending, device, targetRatio }: Bus): Suite {
  const fio = `${FIO} --filename=${device}`;
  const names = Object.keys(JOBS).map((job) => prefix + job);
  return {
    name: suite,
    guest: "debian",
    subjects: ["node", "chromium", "qemu"],
    workloads: names,

    async measure({ subject, boot, scratch, workloads, record }) {
      const file = join(scratch(), "disk.raw");
      writeFileSync(file, new Uint8Array(DISK_MIB * 2 ** 20));
      const shell = await boot({ disks: [(subject === "chromium" ? `diff:bench:mem:${DISK_MIB}M` : `raw:${file}`) + ending] });
      // This fills the disk, so that no read meets a hole, and shows that the data comes back.
      await shell.run(`${fio} --rw=write --bs=1M --verify=pattern --verify_pattern=%o --verify_state_save=0 >/dev/null`);
      for (const name of workloads) {
        const started = performance.now();
        const lines = await shell.run(
          `${fio} ${JOBS[name.slice(prefix.length)]} --time_based --runtime=${SECONDS} --ramp_time=${WARM_UP_SECONDS}`,
        );
        const [job] = (JSON.parse(lines.map(({ text }) => text).join("\n")) as Report).jobs;
        const { bw_bytes: bytesPerSecond, runtime } = job[name.includes("read") ? "read" : "write"];
        // fio takes a second or two to start, so the rate is by the guest's clock, which must not run slow.
        const unexplained = performance.now() - started - runtime - WARM_UP_SECONDS * 1000;
        if (unexplained > 2 * runtime) throw new Error(`fio counted ${runtime} ms, and took ${Math.round(unexplained)} ms more`);
        record(name, bytesPerSecond / 2 ** 20, "MiB/s");
      }
    },

    targets: (median, subject) =>
      names.map((name) => ({
        what: `${name}: throughput against QEMU's`,
        value: median(subject, name) / median("qemu", name),
        atLeast: targetRatio,
      })),
  };
}

export const disk: Suite = diskSuite({ name: "disk", prefix: "", ending: "", device: "/dev/sdb", targetRatio: 0.7 });
/** QEMU has its `nvme` device for this. */
export const nvme: Suite = diskSuite({ name: "nvme", prefix: "nvme-", ending: ",nvme", device: "/dev/nvme0n1", targetRatio: 1 });
