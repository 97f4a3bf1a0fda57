// Tells what kind of kernel a file is, and plans its boot.

import { ConfigError, errorMessage } from "../base/errors.ts";
import { u16, u32 } from "../base/wire.ts";
import type { Platform } from "../firmware/acpi/tables.ts";
import type { MemoryLayout } from "../memory/layout.ts";
import type { BootImage } from "./boot-image.ts";
import { isElf } from "./elf.ts";
import { KernelFile } from "./file.ts";
import { type LinuxKernel, readBzImage, readVmlinux } from "./linux-kernel.ts";
import { isBzImage, SETUP_MAGIC, SETUP_MAGIC_OFFSET } from "./linux-protocol.ts";
import { linuxImage } from "./linux.ts";
import { findMultibootHeader, multibootImage } from "./multiboot.ts";
import { compressionOf, unpack } from "./unpack/unpack.ts";

export interface KernelOptions {
  readonly kernel: Uint8Array;
  /** Names the kernel in errors. */
  readonly kernelName?: string;
  /** What a bzImage's payload unpacks to, if that is at hand. The loader changes it. */
  readonly unpackedPayload?: Uint8Array;
  readonly initrd?: Uint8Array;
  readonly cmdline?: string;
}

const FOREIGN_KERNELS = [
  { architecture: "ARM64", offset: 0x38, magic: "ARM\x64" },
  { architecture: "RISC-V", offset: 0x38, magic: "RSC\x05" },
  { architecture: "ARM", offset: 0x24, magic: "\x18\x28\x6f\x01" },
  { architecture: "s390", offset: 0x1_0008, magic: "S390EP" },
];
const PE_HEADER_POINTER = 0x3c;
const PE_MACHINES: Readonly<Record<number, string>> = {
  0x14c: "32-bit x86",
  0x1c2: "ARM",
  0x5064: "RISC-V",
  0x6264: "LoongArch",
  0xaa64: "ARM64",
};

/** Why a file that is none of the known formats cannot boot. */
function unbootable(file: KernelFile): ConfigError {
  if (file.bytes.length === 0) return new ConfigError(`${file.name} is empty`);
  if (file.has(0, "IGVM")) return new ConfigError(`${file.name} is an IGVM file, not a kernel: load it with --igvm`);
  const foreign = FOREIGN_KERNELS.find(({ offset, magic }) => file.has(offset, magic));
  if (foreign) return file.wrongArchitecture(foreign.architecture);
  if (file.has(0, "MZ")) {
    // A bzImage starts like a PE file too, so a file that ends before the bzImage's magic is reported as truncated.
    file.slice(SETUP_MAGIC_OFFSET, SETUP_MAGIC.length);
    const header = file.read(u32, PE_HEADER_POINTER);
    if (file.has(header, "PE\0\0")) {
      const architecture = PE_MACHINES[file.read(u16, header + 4)];
      if (architecture) return file.wrongArchitecture(architecture);
      return new ConfigError(
        `${file.name} is an EFI or Windows program, not a kernel that can be booted directly: an EFI one needs --uefi`,
      );
    }
  }
  return new ConfigError(`${file.name} is not a kernel: it is not a bzImage, an ELF file or a Multiboot image`);
}

/** Some kernels are shipped as a gzip file. */
async function openKernel({ kernel, kernelName = "the kernel" }: KernelOptions): Promise<KernelFile> {
  const file = new KernelFile(kernelName, kernel);
  if (compressionOf(kernel) !== "gzip") return file;
  try {
    return new KernelFile(kernelName, await unpack("gzip", kernel));
  } catch (error) {
    throw file.damaged(`its gzip data does not unpack: ${errorMessage(error)}`);
  }
}

async function readLinux(file: KernelFile, unpackedPayload?: Uint8Array): Promise<LinuxKernel> {
  if (isElf(file.bytes)) return readVmlinux(file);
  if (isBzImage(file.bytes)) return readBzImage(file, unpackedPayload);
  throw unbootable(file);
}

/** Reads a bzImage or an ELF vmlinux. */
export async function openLinux(options: KernelOptions): Promise<LinuxKernel> {
  return readLinux(await openKernel(options));
}

/** Plans the boot of a Linux or Multiboot kernel, with ACPI and SMBIOS. A bad file gives a `ConfigError`. */
export async function prepareKernel(
  options: KernelOptions,
  layout: MemoryLayout,
  hardware: Omit<Platform, "layout"> = {},
): Promise<BootImage> {
  const { initrd = new Uint8Array(0), cmdline = "" } = options;
  const platform = { ...hardware, layout };
  const file = await openKernel(options);
  const multiboot = findMultibootHeader(file);
  if (multiboot !== undefined) return multibootImage(file, multiboot, initrd, cmdline, platform);
  return linuxImage(await readLinux(file, options.unpackedPayload), initrd, cmdline, platform);
}
