// Opens a saved machine's drives, and makes sure that each holds what the guest last saw in it.

import { ConfigError, errorMessage } from "../../base/errors.ts";
import { checkState, SavedStateError } from "../../base/saved-state.ts";
import { formatExactSize } from "../../base/size.ts";
import { type Disk, diskSize, writtenLevel } from "../../disk/disk.ts";
import { identityMismatch } from "../../disk/identity.ts";
import { OverlayDisk } from "../../disk/layers/overlay-disk.ts";
import { type DiskConfig, imageFileOf, isUrl, sourceChain } from "../../disk/spec.ts";
import { matchesCopy, revertToCopy } from "../../state/disk-copy.ts";
import { applySectors } from "../../state/sectors.ts";
import { IMAGE_SECTORS } from "../../state/snapshot-format.ts";
import type { SnapshotReader } from "../../state/snapshot-reader.ts";
import { type Drive as SavedDrive, type Header, type Sectors, type State, Writes } from "../../state/snapshot_pb.ts";
import type { Storage } from "../../devices/storage/device.ts";
import { ScsiDisk } from "../../devices/storage/scsi/scsi-disk.ts";
import { cannotBeHad, hasMovedOn, type Revert } from "../../state/moved-on.ts";
import type { RestoreChoices } from "../../config/restore-options.ts";
import { imagesOf } from "./paths.ts";
import { uncached } from "./restored-options.ts";
import { baseIdentity, isEmptyDrive, savedIdentity, writesOf, writesToFile } from "./saved-drive.ts";
import { withUrlAdvice } from "./signed-urls.ts";

interface RestoredDrive {
  saved: SavedDrive;
  config: DiskConfig;
  /** True if the user did not name the drive's local files. The snapshot must then prove that it knows their content. */
  strict: boolean;
}

function writesFile({ source, readOnly }: DiskConfig): boolean {
  const { kind } = sourceChain(source).find((level) => level.kind !== "cache")!;
  return !readOnly && (kind === "diff" || kind === "image");
}

async function resizeTo(disk: Disk, { lun, size }: SavedDrive): Promise<void> {
  const sectors = Number(size) / disk.sectorSize;
  if (sectors === disk.sectorCount) return;
  checkState(Number.isSafeInteger(sectors) && sectors > 0 && !disk.readOnly, `the size of LUN ${lun}`);
  await disk.resize(sectors);
}

async function isBlankLayer(level: Disk): Promise<boolean> {
  return (
    level instanceof OverlayDisk && diskSize(level) === diskSize(level.base!) && (await level.extents(0, diskSize(level))).length === 0
  );
}

export class RestoredDrives {
  readonly #storage: Storage;
  readonly #header: Header;
  readonly #drives: readonly RestoredDrive[];
  readonly #mayRevert: boolean;

  /** `configs` has an entry for each of the header's drives, in the same order. */
  constructor(storage: Storage, header: Header, configs: readonly DiskConfig[], options: RestoreChoices) {
    const neighbours = configs.flatMap(({ source }) => imageFileOf(source) ?? []);
    this.#storage = storage;
    this.#header = header;
    this.#mayRevert = options.revert ?? false;
    this.#drives = header.drives.map((saved, index) => {
      const isLocal = imagesOf(saved).some((file) => file?.place.case === "location" && !isUrl(file.place.value));
      return { saved, config: { ...configs[index]!, neighbours }, strict: isLocal && !options.disks.some(({ lun }) => lun === saved.lun) };
    });
  }

  /** Opens every drive of a snapshot, and changes no file. Returns a function for each drive that must be reverted. */
  async load(reader: SnapshotReader, state: State): Promise<Revert[]> {
    const reverts: (Revert | undefined)[] = [];
    for (const drive of this.#drives) reverts.push(await withUrlAdvice(drive.saved, drive.config, () => this.#load(drive, reader, state)));
    for (const { saved } of this.#drives) {
      const unit = this.#storage.drives.get(saved.lun)?.lun.unit;
      if (unit instanceof ScsiDisk) unit.wasInMemory = saved.writes === Writes.MEMORY;
    }
    return reverts.filter((revert) => revert !== undefined);
  }

  /** Opens the drives of a migration that write to no file. The source may still have their files open. */
  async openShared(): Promise<void> {
    for (const drive of this.#drives) {
      const { saved, config } = drive;
      if (writesFile(config) !== writesToFile(saved.writes))
        throw new SavedStateError(`a migration cannot change where the writes to LUN ${saved.lun} go`);
      if (!writesFile(config)) await this.#openInMemory(drive);
    }
  }

  /** Opens a migration's other drives. Call it once the source has closed their files. */
  async takeOver(): Promise<void> {
    for (const { saved, config } of this.#drives.filter((drive) => writesFile(drive.config))) {
      const size = diskSize(await this.#add(config));
      if (size !== Number(saved.size))
        throw new SavedStateError(
          `the disk of LUN ${saved.lun} has ${formatExactSize(size)}, and had ${formatExactSize(Number(saved.size))}`,
        );
    }
  }

  apply(sectors: Sectors): void {
    const disk = this.#storage.drives.get(sectors.lun)?.disk;
    checkState(disk instanceof OverlayDisk && writesOf(disk) === Writes.MEMORY, `the sectors of LUN ${sectors.lun}`);
    applySectors(disk, sectors);
  }

  async #load(drive: RestoredDrive, reader: SnapshotReader, state: State): Promise<Revert | undefined> {
    const { saved, config } = drive;
    const copy = (): AsyncIterable<Sectors> => reader.sectors(saved.lun);
    if (saved.writes === Writes.IMAGE && !this.#header.requiredFeatures.includes(IMAGE_SECTORS))
      return void (await this.#openUncopied(drive, state));
    if (!writesFile(config)) {
      await this.#openInMemory(drive);
      if (!config.readOnly) for await (const sectors of copy()) this.apply(sectors);
      return undefined;
    }
    const disk = await this.#openFile(drive);
    await this.#checkBase(drive, disk);
    if (await this.#isAsSaved(saved, disk, state, copy)) return undefined;
    const level = writtenLevel(disk);
    if (!this.#mayRevert && !(await isBlankLayer(level))) throw hasMovedOn(`${level.level.name}, the disk of LUN ${saved.lun},`);
    // Read the whole copy first, so that any damage in the snapshot is found before the disk is written.
    for await (const _ of copy());
    return () => resizeTo(disk, saved).then(() => revertToCopy(disk, level, copy()));
  }

  /**
   * Whether the disk is as it was saved. An unchanged identity proves that quickly. Copying or touching a file changes its identity, so
   * otherwise the content is compared.
   */
  async #isAsSaved(saved: SavedDrive, disk: Disk, { written }: State, copy: () => AsyncIterable<Sectors>): Promise<boolean> {
    if (diskSize(disk) !== Number(saved.size)) return false;
    const recorded = written[saved.lun]?.files;
    if (recorded && !identityMismatch(savedIdentity(recorded), await disk.identity(), { strict: true })) return true;
    return matchesCopy(writtenLevel(disk), copy());
  }

  /** A snapshot without the feature IMAGE_SECTORS has only the identity of an image that was written in place. */
  async #openUncopied(drive: RestoredDrive, { written }: State): Promise<void> {
    const { saved, config, strict } = drive;
    const disk = await (writesFile(config) ? this.#openFile(drive) : this.#add(config));
    const mismatch = identityMismatch(savedIdentity(written[saved.lun]?.files ?? []), await disk.identity(), { strict });
    if (mismatch)
      throw new SavedStateError(
        `the disk of LUN ${saved.lun} has changed since the machine was saved, and this snapshot has no copy of it: ${mismatch}`,
      );
  }

  async #openFile(drive: RestoredDrive): Promise<Disk> {
    try {
      return await this.#add(drive.config);
    } catch (error) {
      // No option helps a layer whose base is missing or has changed, so that is the cause to name.
      const { source } = uncached(drive.config);
      if (source.kind === "diff")
        await this.#openInMemory({ ...drive, config: { ...drive.config, source: { kind: "memdiff", base: source.base } } });
      throw cannotBeHad(error);
    }
  }

  async #openInMemory(drive: RestoredDrive): Promise<void> {
    const { saved, config } = drive;
    const disk = await this.#add(config).catch((error: unknown) => {
      if (!sourceChain(config.source).some(({ kind }) => kind === "cache")) throw error;
      return this.#add(uncached(config));
    });
    if (isEmptyDrive(saved)) return this.#storage.changeDisc(saved.lun, undefined);
    await this.#checkBase(drive, disk);
    await resizeTo(disk, saved);
  }

  async #checkBase({ saved, strict }: RestoredDrive, disk: Disk): Promise<void> {
    const mismatch = identityMismatch(savedIdentity(saved.base), await baseIdentity(disk), { strict });
    if (mismatch) throw new SavedStateError(`the base disk of LUN ${saved.lun} has changed since the machine was saved: ${mismatch}`);
  }

  async #add(config: DiskConfig): Promise<Disk> {
    try {
      return this.#storage.drives.get(await this.#storage.add(config))!.disk!;
    } catch (error) {
      throw new ConfigError(`cannot open the disk of LUN ${config.lun}: ${errorMessage(error)}`, { cause: error });
    }
  }
}
