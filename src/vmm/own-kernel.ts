// Prepares a user's own kernel to boot a built guest's root: finds its modules, and makes its initramfs and the disk of its modules.
import { workerHost } from "#worker-host";
import { logger } from "../base/log.ts";
import { fileInCpio } from "../guests/image/cpio.ts";
import { textOf } from "../guests/kernels/files.ts";
import { filesOfFolder } from "../guests/kernels/folder.ts";
import { writeInitramfs } from "../guests/kernels/initramfs.ts";
import { hasPackageMagic } from "../guests/kernels/is-package.ts";
import { modulesDisk, type TableCache } from "../guests/kernels/modules-disk.ts";
import { KernelModules } from "../guests/kernels/modules.ts";
import { examineKernel } from "../guests/kernels/release.ts";
import { chooseDrivers, type Wanted } from "../guests/kernels/requirements.ts";
import { KernelPackages } from "./kernel-packages.ts";
import type { LoadedKernel, OwnKernel } from "./protocol.ts";

const warn = (message: string): void => logger("disk").warn(message);

export async function prepareOwnKernel({ kernel: given, modules: givenModules, initrd }: LoadedKernel, wanted: Wanted): Promise<OwnKernel> {
  const folder = givenModules && !givenModules.bytes ? workerHost.localFiles?.openFolder(givenModules.name) : undefined;
  const isPackaged = hasPackageMagic(given.bytes);
  const debs = [...(isPackaged ? [given] : []), ...(givenModules && !folder ? [givenModules] : [])];
  const packages = new KernelPackages();
  for (const deb of debs) await packages.add(deb);
  for (const { name, isLocal } of debs)
    if (isLocal && !(folder ? packages.kernelPath : packages.isWhole)) await packages.addNeighbours(name);

  const kernel = isPackaged ? await packages.kernel(given.name) : given.bytes;
  const { release, hasText } = await examineKernel(kernel, given.name);
  const origin = (givenModules ?? given).name;
  const files = folder ? await filesOfFolder(folder, release, origin) : packages.modules(release, origin);
  const modules = new KernelModules(files, origin, await textOf(files.get("modules.builtin")));
  const config = await textOf(files.get("config") ?? packages.files.get(`boot/config-${release}`));
  const drivers = await chooseDrivers({ release, config, hasText }, modules, wanted, warn);

  // A folder can change, so only the tables of packages are cached.
  const tables: TableCache = folder ? (_, make) => make() : packages.cachedTable;
  return {
    files: {
      kernel,
      kernelName: given.name,
      initrd: await writeInitramfs({ init: fileInCpio(initrd, "init"), modules, drivers, hasModulesDisk: true }),
    },
    modules: await modulesDisk(release, modules, tables, warn),
    modulesName: givenModules?.name,
  };
}
