// What a built guest's root needs of a kernel, and the checks that name what a user's kernel lacks.
import { ConfigError } from "../../base/errors.ts";
import { DISK_DRIVERS, type DriverGroup, NVME_DRIVERS, SOCKET_DRIVERS, VMBUS_DRIVERS } from "./initramfs.ts";
import type { KernelModules } from "./modules.ts";

interface Driver {
  option: string;
  purpose: string;
  /** A text that a kernel has if the driver is built in. It is looked for only if nothing lists the built-in drivers. */
  mark: string;
}

/** By the names of their modules. */
const DRIVERS: Readonly<Record<string, Driver>> = {
  ext4: { option: "CONFIG_EXT4_FS", purpose: "the root file system", mark: "EXT4-fs" },
  scsi_mod: { option: "CONFIG_SCSI", purpose: "disks", mark: "scsi_eh_%d" },
  sd_mod: { option: "CONFIG_BLK_DEV_SD", purpose: "disks", mark: "Attached SCSI %sdisk" },
  hv_vmbus: { option: "CONFIG_HYPERV (and from Linux 6.18, CONFIG_HYPERV_VMBUS)", purpose: "VMBus", mark: "Vmbus version" },
  hv_storvsc: { option: "CONFIG_HYPERV_STORAGE", purpose: "disks", mark: "storvsc_host" },
  hv_netvsc: { option: "CONFIG_HYPERV_NET", purpose: "NICs", mark: "hv_netvsc" },
  pci_hyperv: { option: "CONFIG_PCI_HYPERV", purpose: "NVMe disks", mark: "PCI VMBus probing" },
  nvme: { option: "CONFIG_BLK_DEV_NVME", purpose: "NVMe disks", mark: "default/read/poll queues" },
  virtio_mmio: { option: "CONFIG_VIRTIO_MMIO", purpose: "shares", mark: "virtio-mmio" },
  fuse: { option: "CONFIG_FUSE_FS", purpose: "shares", mark: "fuseblk" },
  virtiofs: { option: "CONFIG_VIRTIO_FS", purpose: "shares", mark: "virtiofs" },
};

/** What cannot be a module, and so shows only in a kernel's configuration. */
const FEATURES = {
  "its initramfs": ["CONFIG_BLK_DEV_INITRD"],
  "the console": ["CONFIG_SERIAL_8250_CONSOLE"],
  interrupts: ["CONFIG_X86_X2APIC"],
  VMBus: ["CONFIG_ACPI", "CONFIG_HYPERVISOR_GUEST"],
  "the guest's programs": ["BINFMT_ELF", "BINFMT_SCRIPT", "DEVTMPFS", "PROC_FS", "SYSFS", "SIGNALFD"].map((name) => `CONFIG_${name}`),
};

const ROOT_DRIVERS: DriverGroup = { modules: ["ext4"], needed: "/" };
const SHARE_DRIVERS: DriverGroup = { modules: ["virtio_mmio", "virtiofs"], needed: "/" };
const NIC_DRIVERS: DriverGroup = { modules: ["hv_netvsc"], needed: "/" };
/**
 * ext4 may ask for crc32c by an alias, which no module lists as a dependency. The guest's modprobe could load hv_utils, but would first
 * have to read the tables of all the kernel's modules.
 */
const OPTIONAL_DRIVERS: DriverGroup = { modules: ["crc32c_generic", "hv_utils", ...SOCKET_DRIVERS.modules], needed: "/" };

/** The optional devices that the machine starts with. */
export interface Wanted {
  hasShares?: boolean;
  hasNics?: boolean;
  hasNvme?: boolean;
}

export interface KernelFacts {
  release: string;
  /** The text of the kernel's configuration, if it came with one. */
  config: string | undefined;
  /** Whether the unpacked kernel has a text. */
  hasText(text: string): Promise<boolean>;
}

function lacking({ config }: KernelFacts): string[] {
  const isOn = (option: string): boolean => config === undefined || new RegExp(`^${option}=y`, "m").test(config);
  return Object.entries(FEATURES).flatMap(([purpose, options]) =>
    options.filter((each) => !isOn(each)).map((each) => `${each} for ${purpose}`),
  );
}

/** Refuses modules that were built for another kernel. One module stands for all, and so does each that the boot loads. */
async function checkBelonging({ release }: KernelFacts, modules: KernelModules, names: readonly string[]): Promise<void> {
  const sample = [...modules.paths].find(([, path]) => path.startsWith("kernel/"))?.[0] ?? [];
  for (const module of (await modules.withDependencies([...names].concat(sample))).modules) {
    if (module.release === release) continue;
    throw new ConfigError(
      `the modules of ${modules.origin} do not belong to the kernel: ${module.path} is built for Linux ${module.release}, and the kernel is ${release}`,
    );
  }
}

/** The drivers that the initramfs must load. Throws a `ConfigError` that names every option which the kernel lacks. */
export async function chooseDrivers(
  kernel: KernelFacts,
  modules: KernelModules,
  { hasShares, hasNics, hasNvme }: Wanted,
  warn: (message: string) => void,
): Promise<DriverGroup[]> {
  const groups = [
    ROOT_DRIVERS,
    DISK_DRIVERS,
    VMBUS_DRIVERS,
    ...(hasShares ? [SHARE_DRIVERS] : []),
    ...(hasNics ? [NIC_DRIVERS] : []),
    ...(hasNvme ? [NVME_DRIVERS] : []),
  ];
  const names = groups.flatMap((group) => group.modules);
  await checkBelonging(kernel, modules, [...names, ...OPTIONAL_DRIVERS.modules]);
  const missing = lacking(kernel);
  for (const name of (await modules.withDependencies(names)).absent) {
    const driver = Object.hasOwn(DRIVERS, name) ? DRIVERS[name] : undefined;
    if (driver && !modules.builtIn && (await kernel.hasText(driver.mark))) continue;
    missing.push(
      driver ? `${driver.option} for ${driver.purpose} (the module ${name})` : `the module ${name}, which its drivers depend on`,
    );
  }
  if (missing.length > 0)
    throw new ConfigError(`Linux ${kernel.release} with the modules of ${modules.origin} lacks ${missing.join("; ")}`);
  const optional: string[] = [];
  for (const name of OPTIONAL_DRIVERS.modules) if ((await modules.withDependencies([name])).absent.length === 0) optional.push(name);
  if (modules.builtIn && !optional.includes("hv_sock")) {
    warn(`Linux ${kernel.release} lacks CONFIG_HYPERV_VSOCKETS, so it has no hv_sock, and commands use the second serial port`);
  }
  return [...groups, { ...OPTIONAL_DRIVERS, modules: optional }];
}
