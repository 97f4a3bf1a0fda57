import { spawn } from "node:child_process";
import { copyFileSync } from "node:fs";
import { join } from "node:path";
import { bootDisks } from "../../guest/testing/boot-disks.ts";
import { MEMORY_MIB } from "../subject.ts";
import { watchChild } from "../subjects/child.ts";
import type { Suite } from "../suite.ts";

const FIRST_LINE = "Linux version";
const OVMF = "/usr/share/OVMF";
const METRICS = { "uefi-plain": "power-on to the kernel's first line", "uefi-secure": "the same with Secure Boot" };

function tabvisor(disk: string, secure: boolean): string[] {
  const flags = ["--memory", `${MEMORY_MIB}M`, "--disk", `memdiff:${disk}`, secure ? "--secure-boot" : "--uefi"];
  return [process.execPath, join(import.meta.dirname, "../../lib/node/cli.js"), "run", ...flags];
}

/** Debian's OVMF has Secure Boot only with SMM. Its variables are copied into `folder`. */
function qemu(disk: string, secure: boolean, folder: string): string[] {
  const [code, template] = ["CODE", "VARS"].map((part) => `${OVMF}/OVMF_${part}_4M${secure ? ".ms" : ""}.fd`);
  const variables = join(folder, "variables.fd");
  copyFileSync(template!, variables);
  const drives = [
    `if=pflash,format=raw,readonly=on,file=${code}`,
    `if=pflash,format=raw,file=${variables}`,
    `if=none,id=disk,format=raw,snapshot=on,file=${disk}`,
  ];
  const machine = `-accel tcg -cpu Nehalem -machine q35,smm=${secure ? "on" : "off"} -m ${MEMORY_MIB} -display none -nodefaults -serial stdio`;
  const devices = "-device virtio-scsi-pci -device scsi-hd,drive=disk,bootindex=0";
  return ["qemu-system-x86_64", ...`${machine} ${devices}`.split(" "), ...drives.flatMap((drive) => ["-drive", drive])];
}

/** Returns the seconds from the start of the process to the kernel's first line. */
async function timeToFirstLine([program, ...args]: string[]): Promise<number> {
  const start = performance.now();
  const child = spawn(program!, args, { stdio: ["pipe", "pipe", "inherit"] });
  let stop = async (): Promise<void> => undefined;
  let text = "";
  return new Promise<number>((resolve, reject) => {
    const output = (more: string): void => void ((text += more).includes(FIRST_LINE) && resolve((performance.now() - start) / 1000));
    stop = watchChild(child, program!, { output, ended: (cause) => reject(new Error(`${cause}\n${text.slice(-1000)}`)) });
    child.stdout.setEncoding("utf8").on("data", output);
  }).finally(() => stop());
}

/** One disk with Debian's shim, GRUB and kernel, against QEMU with OVMF. */
export const uefi: Suite = {
  name: "uefi",
  guest: "default",
  subjects: ["node", "qemu"],
  workloads: Object.keys(METRICS),

  async measure({ subject, workloads, scratch, record }) {
    const disk = join(await bootDisks(), "direct.img");
    for (const [workload, metric] of Object.entries(METRICS)) {
      if (!workloads.includes(workload)) continue;
      const secure = workload === "uefi-secure";
      record(metric, await timeToFirstLine(subject === "qemu" ? qemu(disk, secure, scratch()) : tabvisor(disk, secure)), "s");
    }
  },

  targets: (median, subject) =>
    Object.values(METRICS).map((metric) => ({
      what: `${metric}, against OVMF`,
      value: median(subject, metric) / median("qemu", metric),
      atMost: 1,
    })),
};
