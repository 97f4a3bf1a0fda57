// A kernel and an initrd that the machine was given. Linux's EFI stub asks for its initrd through LoadFile2.

import { type Call, fillBuffer } from "../call.ts";
import { type DevicePath, encodeDevicePath, fileNode, Node, vendorNode } from "../device-path.ts";
import type { Firmware, ServiceTable } from "../firmware.ts";
import { Protocol } from "../guids.ts";
import type { DirectBoot } from "../host.ts";
import { fail } from "../status.ts";

const KERNEL_DEVICE: DevicePath = [vendorNode(Node.vendorMedia, "7ab7150e-0ef1-4b00-9d15-6b65726e656c")];
const INITRD_DEVICE: DevicePath = [vendorNode(Node.vendorMedia, "5568e427-68fc-4f3d-ac74-ca555231cc68")];
export const KERNEL_PATH: DevicePath = [...KERNEL_DEVICE, fileNode("kernel")];
/** The name of the boot option for that kernel. */
export const GIVEN_KERNEL = "the kernel";

async function load(fw: Firmware, call: Call, name: "kernel" | "initrd"): Promise<void> {
  const size = call.required(3);
  if (name === "initrd" && call.flag(2)) fail("UNSUPPORTED", "LoadFile2 is not for booting");
  if (call.pointer(4) === 0) fw.space.setPointer(size, 0);
  fillBuffer(fw, size, call.pointer(4), (await fw.host.directBoot())[name]);
}

export const DIRECT_BOOT: ServiceTable = {
  LoadFile: (fw, call) => load(fw, call, "kernel"),
  LoadFile2: (fw, call) => load(fw, call, "initrd"),
};

export function installDirectBoot(fw: Firmware, { kernel, initrd }: DirectBoot): void {
  const [loadKernel, loadInitrd] = fw.entries(DIRECT_BOOT);
  const offer = (path: DevicePath, protocol: string, entry: number): number =>
    fw.handles.install(0, [
      [Protocol.devicePath, fw.store(encodeDevicePath(path))],
      [protocol, fw.storeInterface(entry)],
    ]);
  if (kernel.length > 0) offer(KERNEL_DEVICE, Protocol.loadFile, loadKernel!);
  if (initrd.length > 0) offer(INITRD_DEVICE, Protocol.loadFile2, loadInitrd!);
}
