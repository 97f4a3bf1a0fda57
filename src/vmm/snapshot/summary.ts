import { PAGE_SIZE } from "../../base/size.ts";
import { withoutSecrets } from "../../base/url.ts";
import { recordedName } from "../../disk/identity.ts";
import { countSectorBytes } from "../../state/sectors.ts";
import { FORMAT_VERSION } from "../../state/snapshot-format.ts";
import type { SnapshotReader } from "../../state/snapshot-reader.ts";
import { type Drive, type File } from "../../state/snapshot_pb.ts";
import { readSavedSettings } from "../../config/saved-options.ts";

export interface DiskSummary {
  lun: number;
  /** The disk, spelled much as on the command line. */
  disk: string;
  size: number;
  /** How many bytes of the disk the snapshot holds. */
  changedBytes: number;
  /** The files that must not have changed. */
  bases: { name: string; size: number }[];
}

export interface SnapshotSummary {
  version: number;
  created: string;
  /** The size of the snapshot's file. */
  size: number;
  /** The guest's RAM, and how much of it is not zeros. */
  memory: number;
  usedMemory: number;
  cpu: "jit" | "interpreter";
  guest?: string;
  /** The guest's build, which the first release did not record. `carried` says whether the snapshot holds all of its files. */
  build?: { kernelRelease: string; rootSha256?: string; carried: boolean };
  kernel?: string;
  uefi?: { secureBoot: boolean };
  cmdline: string;
  disks: DiskSummary[];
  shares: { tag: string; source: string; readOnly: boolean }[];
  devices: string[];
}

function describeFile({ place }: File): string {
  if (place.case === "location" || place.case === "missing") return withoutSecrets(place.value);
  return place.case === "guestRoot" ? "(the guest's root)" : "(in the snapshot)";
}

function describeDrive({ layers, image, dvd, readOnly, nvme }: Drive): string {
  const prefixes = layers.map(({ kind, name, size }) => (kind === "mem" ? `mem:${size}` : `${kind}:${name && `${name}:`}`));
  return (
    prefixes.join("") +
    (image ? describeFile(image) : "") +
    (dvd ? ",dvd" : readOnly ? ",ro" : "") +
    (nvme === undefined ? "" : nvme ? `,nvme=${nvme}` : ",nvme")
  );
}

/** Describes a snapshot. It reads every record, so it also proves that the file is undamaged. */
export async function summarize(reader: SnapshotReader): Promise<SnapshotSummary> {
  const { header, index } = reader;
  const changed = new Map<number, number>();
  for (const records of [reader.recordsBeforeChunks(), reader.recordsAfterChunks()]) {
    for await (const _ of records);
  }
  for (const { lun } of header.drives) {
    for await (const sectors of reader.sectors(lun)) changed.set(lun, (changed.get(lun) ?? 0) + countSectorBytes(sectors));
  }
  for (const chunk of index.chunks) await reader.chunk(chunk);
  const { devices } = await reader.state();
  const { boot, guestBuild } = header;
  const { memory, cpu, cmdline = "", uefi, secureBoot } = readSavedSettings(header.options);
  const guestFiles = [guestBuild?.kernel, guestBuild?.initrd, guestBuild?.root];
  let carried = true;
  for (const file of guestFiles) carried = !!(file && (await reader.guestFile(file.sha256, Number(file.size)))) && carried;
  return {
    version: FORMAT_VERSION,
    created: new Date(Number(header.created)).toJSON(),
    size: reader.source.size,
    memory,
    usedMemory: index.chunks.reduce((total, { pages }) => total + pages, 0) * PAGE_SIZE,
    cpu,
    ...(boot.case === "guest" && { guest: boot.value }),
    ...(guestBuild && { build: { kernelRelease: guestBuild.kernelRelease, rootSha256: guestBuild.root?.sha256, carried } }),
    ...(boot.case === "kernel" && boot.value.name && { kernel: withoutSecrets(boot.value.name) }),
    ...(header.ownKernel?.boot && { kernel: withoutSecrets(header.ownKernel.boot.name) }),
    ...(uefi && { uefi: { secureBoot } }),
    cmdline,
    disks: header.drives.map((drive) => {
      const bases = drive.base.map((file) => ({ name: recordedName(file), size: Number(file.size) }));
      return { lun: drive.lun, disk: describeDrive(drive), size: Number(drive.size), changedBytes: changed.get(drive.lun) ?? 0, bases };
    }),
    shares: header.shares.map(({ tag, source, readOnly }) => ({ tag, source: source ? describeFile(source) : "", readOnly })),
    devices: Object.keys(devices),
  };
}
