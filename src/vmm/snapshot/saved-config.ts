// A machine's configuration, as a header holds it.

import { create } from "@bufbuild/protobuf";
import { SavedStateError } from "../../base/saved-state.ts";
import { withoutSecrets } from "../../base/url.ts";
import { type ImageFile, imageFileOf } from "../../disk/spec.ts";
import { machineLayout } from "../../memory/layout.ts";
import type { Attachment } from "../../state/migration-link.ts";
import { ROOT_BY_HASH } from "../../state/snapshot-format.ts";
import { type Header, HeaderSchema } from "../../state/snapshot_pb.ts";
import type { Drive } from "../../devices/storage/drive.ts";
import { GUEST_NAMES } from "../../guests/manifest.ts";
import { namedStore, type VmmConfig, type VmmEvents } from "../protocol.ts";
import { FileFinder, FileNamer } from "./files.ts";
import type { RestoreConfig } from "../../config/restore-options.ts";
import { completePaths } from "./paths.ts";
import { restoredDisks, restoredShares } from "./restored-options.ts";
import { describeDrive } from "./saved-drive.ts";
import { describeGuest, type OpenSnapshot, restoreGuest } from "./saved-guest.ts";

export interface Description {
  header: Header;
  attachments: Attachment[];
  /** Where the description was read from, unless a migration brought it. */
  snapshot?: OpenSnapshot;
}

/** The boot files go along, so that the machine can reboot wherever it is restored. */
export async function describeMachine(config: VmmConfig, drives: readonly Drive[], byReference: boolean): Promise<Description> {
  const { guest, kernel, kernelName, initrd } = config;
  const igvm = config.igvm && { base: config.igvm.base === undefined ? undefined : BigInt(config.igvm.base) };
  const files = new FileNamer(byReference, config.guestRoot);
  const header = create(HeaderSchema, {
    created: BigInt(Date.now()),
    memory: BigInt(config.memory),
    interpreter: config.cpu === "interpreter",
    boot: guest
      ? { case: "guest", value: guest }
      : { case: "kernel", value: { name: kernelName, kernel: files.attach(kernel), initrd: initrd && files.attach(initrd), igvm } },
    guestBuild: config.guestFiles && (await describeGuest(config.guestFiles, byReference ? files : undefined)),
    cmdline: config.cmdline,
    paravisor: config.paravisor,
    uefi: config.uefi && { secureBoot: config.uefi.secureBoot, nvram: namedStore(config.uefi) },
    drives: await Promise.all(drives.map((drive) => describeDrive(drive, files))),
    shares: config.shares.map((share) => ({ ...share, source: files.name(share.source) })),
  });
  if (config.guestFiles?.isCopied === false) header.requiredFeatures.push(ROOT_BY_HASH);
  completePaths(header);
  return { header, attachments: files.attachments };
}

/** It has a disk for each of the header's drives. A built guest's kernel is left out until a reboot needs it. */
export async function restoredConfig(description: Description, options: RestoreConfig, events: VmmEvents): Promise<VmmConfig> {
  const { header, attachments } = description;
  const { boot } = header;
  const guest = GUEST_NAMES.find((name) => name === boot.value);
  if (!guest && boot.case !== "kernel") throw new SavedStateError("the saved machine boots in a way that this version of tabvisor does not know");
  const given = (lun: number): ImageFile | undefined => options.disks.flatMap((disk) => (disk.lun === lun && imageFileOf(disk.source)) || [])[0];
  const guestFiles = guest && (await restoreGuest({ ...description, guest, given }, events));
  const guestRoot = guestFiles?.root;
  const files = new FileFinder(attachments, guestRoot);
  const custom = boot.case === "kernel" ? boot.value : undefined;
  return {
    cpuWasm: options.cpuWasm,
    memory: machineLayout(Number(header.memory)).ramSize,
    cpu: options.cpu ?? (header.interpreter ? "interpreter" : "jit"),
    paravisor: header.paravisor,
    uefi: header.uefi && { secureBoot: header.uefi.secureBoot, nvram: options.discard ? undefined : (options.nvram ?? header.uefi.nvram) },
    trace: options.trace,
    guest,
    guestRoot,
    guestFiles,
    kernel: custom ? await files.bytes(custom.kernel) : new Uint8Array(),
    kernelName: withoutSecrets(custom?.name ?? ""),
    initrd: custom?.initrd && (await files.bytes(custom.initrd)),
    igvm: custom?.igvm && { base: custom.igvm.base === undefined ? undefined : Number(custom.igvm.base) },
    cmdline: header.cmdline,
    disks: restoredDisks(header, files, options).map((disk) => guestFiles?.onRoot(disk, guestRoot) ?? disk),
    shares: restoredShares(header, files, options),
  };
}
