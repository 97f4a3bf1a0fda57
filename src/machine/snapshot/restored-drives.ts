import { workerHost } from "#worker-host";
import { ConfigError, errorMessage } from "../../base/errors.ts";
import { logger } from "../../base/log.ts";
import { checkState, SavedStateError } from "../../base/saved-state.ts";
import { formatExactSize } from "../../base/size.ts";
import { type Disk, diskSize } from "../../disk/disk.ts";
import { type Identity, identityMismatch } from "../../disk/identity.ts";
import { OverlayDisk } from "../../disk/layers/overlay-disk.ts";
import { openDisk } from "../../disk/open.ts";
import { type DiskConfig, type DiskSource, imageFileOf, sourceChain } from "../../disk/spec.ts";
import { applySectors } from "../../state/sectors.ts";
import { type Drive as SavedDrive, type FileIdentity, type Sectors, type State, Writes } from "../../state/snapshot_pb.ts";
import type { Storage } from "../storage.ts";
import { baseIdentity, isEmptyDrive, savedIdentity, writesOf } from "./saved-drive.ts";
import { withUrlAdvice } from "./signed-urls.ts";

const log = logger("disk");

function withoutCaches(source: DiskSource): DiskSource {
  if (!("base" in source)) return source;
  return source.kind === "cache" ? withoutCaches(source.base) : { ...source, base: withoutCaches(source.base) };
}

function checkUnchanged(lun: number, recorded: readonly FileIdentity[], actual: Identity): void {
  const mismatch = identityMismatch(savedIdentity(recorded), actual);
  if (mismatch) throw new SavedStateError(`the base disk of LUN ${lun} has changed since the machine was saved: ${mismatch}`);
}

/** Opens a saved machine's drives, makes sure that they are what it had, and puts its changed sectors back. */
export class RestoredDrives {
  readonly #storage: Storage;
  readonly #drives: readonly { saved: SavedDrive; config: DiskConfig }[];

  /** There is a configuration for each saved drive. */
  constructor(storage: Storage, saved: readonly SavedDrive[], configs: readonly DiskConfig[]) {
    const neighbours = configs.flatMap(({ source }) => imageFileOf(source) ?? []);
    this.#storage = storage;
    this.#drives = saved.map((drive, index) => ({ saved: drive, config: { ...configs[index]!, neighbours } }));
  }

  /** The drives that write to no file, so that the machine which they come from can still have them open. */
  async openShared(): Promise<void> {
    for (const { saved, config } of this.#drives) {
      if (saved.writes === Writes.LAYER || saved.writes === Writes.IMAGE) continue;
      await withUrlAdvice(saved, config, () => this.#openInMemory(saved, config));
    }
  }

  /** The other drives. A state names their content, unless it comes from a migration, which hands the files over. */
  async openWritten({ written }: State): Promise<void> {
    for (const { saved, config } of this.#drives) {
      if (saved.writes !== Writes.LAYER && saved.writes !== Writes.IMAGE) continue;
      const recorded = written[saved.lun]?.files;
      if (recorded && saved.writes === Writes.LAYER && (await withUrlAdvice(saved, config, () => this.#leaveLayer(saved, config, recorded)))) continue;
      const disk = await this.#add(config);
      if (recorded && saved.writes === Writes.IMAGE) checkUnchanged(saved.lun, recorded, await disk.identity());
      if (diskSize(disk) === Number(saved.size)) continue;
      throw new SavedStateError(`the disk of LUN ${saved.lun} has ${formatExactSize(diskSize(disk))}, and had ${formatExactSize(Number(saved.size))}`);
    }
  }

  apply(sectors: Sectors): void {
    const disk = this.#storage.drives.get(sectors.lun)?.disk;
    checkState(disk instanceof OverlayDisk && !disk.readOnly, `the sectors of LUN ${sectors.lun}`);
    // A layer that is still in use has them already.
    if (writesOf(disk) === Writes.MEMORY) applySectors(disk, sectors);
  }

  /** If the layer no longer holds what it did, leaves it alone, opens the drive without it and returns true. */
  async #leaveLayer(saved: SavedDrive, config: DiskConfig, recorded: readonly FileIdentity[]): Promise<boolean> {
    const { source } = config;
    checkState(source.kind === "diff", `the layer of LUN ${saved.lun}`);
    let problem: string | undefined;
    try {
      const disk = await openDisk({ ...config, readOnly: true }, workerHost);
      problem = identityMismatch(savedIdentity(recorded), await disk.identity().finally(() => disk.close()));
    } catch (error) {
      problem = errorMessage(error);
    }
    if (problem === undefined) return false;
    await this.#openInMemory(saved, { ...config, source: { kind: "memdiff", base: source.base } });
    log.warn(`LUN ${saved.lun} has been restored into memory, and its writes do not reach the layer ${source.name}: ${problem}`);
    return true;
  }

  async #openInMemory(saved: SavedDrive, config: DiskConfig): Promise<void> {
    const disk = await this.#add(config).catch((error: unknown) => {
      // A cache has one user at a time, and holds nothing that its base lacks.
      if (!sourceChain(config.source).some(({ kind }) => kind === "cache")) throw error;
      return this.#add({ ...config, source: withoutCaches(config.source) });
    });
    if (isEmptyDrive(saved)) return this.#storage.changeDisc(saved.lun, undefined);
    checkUnchanged(saved.lun, saved.base, await baseIdentity(disk));
    const sectors = Number(saved.size) / disk.sectorSize;
    if (sectors === disk.sectorCount) return;
    checkState(Number.isSafeInteger(sectors) && sectors > 0 && writesOf(disk) === Writes.MEMORY, `the size of LUN ${saved.lun}`);
    await disk.resize(sectors);
  }

  async #add(config: DiskConfig): Promise<Disk> {
    try {
      return this.#storage.drives.get(await this.#storage.add(config))!.disk!;
    } catch (error) {
      throw new ConfigError(`cannot open the disk of LUN ${config.lun}: ${errorMessage(error)}`, { cause: error });
    }
  }
}
