// The kernel that a user gave a machine, as a header holds it.

import { create } from "@bufbuild/protobuf";
import { errorMessage } from "../../base/errors.ts";
import { checkState, SavedStateError } from "../../base/saved-state.ts";
import { formatSize, GiB, MiB } from "../../base/size.ts";
import { withoutSecrets } from "../../base/url.ts";
import { type ByteSource, readBytes } from "../../disk/byte-source.ts";
import { blobSource } from "../../disk/sources.ts";
import { type KernelBoot, KernelBootSchema, type OwnKernel as SavedKernel, OwnKernelSchema } from "../../state/snapshot_pb.ts";
import type { BootFiles, OwnKernel } from "../protocol.ts";
import type { FileFinder, FileNamer } from "./files.ts";

/** A saved machine's modules are held in memory. */
const MAX_MODULES_SIZE = 2 * GiB;
const STEP = 8 * MiB;

export function describeKernel({ kernel, kernelName, initrd, initrdName, igvm }: BootFiles, files: FileNamer): KernelBoot {
  const base = igvm?.base === undefined ? undefined : BigInt(igvm.base);
  return create(KernelBootSchema, {
    name: kernelName,
    kernel: files.attach(kernel),
    initrd: initrd && files.attach(initrd, initrdName),
    igvm: igvm && { base },
  });
}

export async function restoredKernel({ name, kernel, initrd, igvm }: KernelBoot, files: FileFinder): Promise<BootFiles> {
  return {
    kernel: await files.bytes(kernel),
    kernelName: withoutSecrets(name),
    initrd: initrd && (await files.bytes(initrd)),
    initrdName: initrd?.name,
    igvm: igvm && { base: igvm.base === undefined ? undefined : Number(igvm.base) },
  };
}

async function copyOf(source: ByteSource): Promise<Blob> {
  if (source.size > MAX_MODULES_SIZE) {
    const advice = "install them with INSTALL_MOD_STRIP=1, and give that folder";
    throw new SavedStateError(`cannot copy ${source.name}, which take more than ${formatSize(MAX_MODULES_SIZE)}: ${advice}`);
  }
  const parts: Blob[] = [];
  try {
    for (let at = 0; at < source.size; at += STEP) parts.push(new Blob([await readBytes(source, at, Math.min(STEP, source.size - at))]));
  } catch (error) {
    throw new SavedStateError(`cannot copy ${source.name}: ${errorMessage(error)}`, { cause: error });
  }
  return new Blob(parts);
}

/** The modules are included, since the guest has their disk mounted, and their package or folder may be gone by the time of a restore. */
export async function describeOwnKernel({ files, modules, modulesName }: OwnKernel, namer: FileNamer): Promise<SavedKernel> {
  return create(OwnKernelSchema, {
    boot: describeKernel(files, namer),
    modules: namer.attach(await copyOf(modules.source), modulesName),
    modulesSize: BigInt(modules.size),
  });
}

export async function restoredOwnKernel({ boot, modules, modulesSize }: SavedKernel, finder: FileFinder): Promise<OwnKernel> {
  const [image, size] = [finder.image(modules), Number(modulesSize)];
  checkState(boot && image instanceof Blob && Number.isSafeInteger(size) && size > 0, "its kernel");
  return {
    files: await restoredKernel(boot, finder),
    modules: { size, source: blobSource(image, "the kernel's modules") },
    modulesName: modules?.name || undefined,
  };
}
