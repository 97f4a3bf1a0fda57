import { spawn } from "node:child_process";
import { join } from "node:path";
import { readManifest } from "../../guest/builder.ts";
import { connectClient } from "../../src/devices/agent/testing/pair.ts";
import { CMDLINE, MEMORY_MIB, type Start } from "../subject.ts";
import { watchChild } from "./child.ts";

/** QEMU without a hypervisor, on the guest's own files, with its root disk on virtio-scsi. */
export const startQemu: Start = async ({ guest, options: extra, qemuCpu = "Nehalem" }, listener) => {
  const folder = join(import.meta.dirname, "../../build/guest", guest);
  const { kernel, initrd, root } = await readManifest(folder);
  const options = {
    accel: extra?.cpus ? "tcg,thread=multi" : "tcg",
    smp: String(extra?.cpus ?? 1),
    cpu: qemuCpu,
    m: `${MEMORY_MIB}`,
    display: "none",
    kernel: String(extra?.kernel ?? kernel.file),
    initrd: String(extra?.initrd ?? initrd.file),
    append: CMDLINE,
    drive: `if=none,id=root,format=qcow2,snapshot=on,file=${root.file}`,
  };
  const devices = "-nodefaults -no-reboot -device virtio-scsi-pci -device scsi-hd,drive=root -serial null -serial stdio";
  const args = [...Object.entries(options).flatMap(([name, value]) => [`-${name}`, value]), ...devices.split(" ")];
  for (const [index, disk] of ((extra?.disks ?? []) as string[]).entries()) {
    const drive = `if=none,id=disk${index},${disk
      .replace(/,nvme$/, "")
      .replace(/^(raw:)?/, (raw) => `format=${raw ? "raw" : "qcow2"},file=`)
      .replace(/,ro$/, ",readonly=on")}`;
    const device = disk.endsWith(",nvme") ? `nvme,serial=disk${index}` : `scsi-hd,scsi-id=0,lun=${index + 1}`;
    args.push("-drive", drive, "-device", `${device},drive=disk${index}`);
  }
  if (extra?.net) args.push("-netdev", "user,id=net,ipv6=off", "-device", "virtio-net-pci,netdev=net,romfile=");

  const startedAt = performance.now();
  const child = spawn("qemu-system-x86_64", args, { cwd: folder });
  const stop = watchChild(child, "qemu-system-x86_64", listener);
  const { client, receive } = connectClient((bytes) => void child.stdin.write(bytes));
  child.stdout.on("data", receive);
  child.stderr.setEncoding("utf8").on("data", (text: string) => listener.output(text));

  const shell = client.spawn("exec sh 2>&1");
  const input = shell.stdin.getWriter();
  const decoder = new TextDecoder();
  shell.stdout
    .pipeTo(new WritableStream({ write: (bytes) => listener.output(decoder.decode(bytes, { stream: true })) }))
    .catch((error: Error) => listener.ended(error.message));
  return { startedAt, pid: child.pid ?? 0, write: (text) => void input.write(new TextEncoder().encode(text)), stop };
};
