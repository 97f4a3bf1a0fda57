import type { VNode } from "preact";
import { useLayoutEffect, useRef, useState } from "preact/hooks";
import { ConfigError } from "../../../src/base/errors.ts";
import { formatSize } from "../../../src/base/size.ts";
import { canHoldSectors, type OutputFormat } from "../../../src/disk/convert/formats.ts";
import type { BadSectors, DiskInput, DriveStatus, Machine } from "../../../src/index.ts";
import { download } from "../../download.ts";
import { disksOf } from "../../image-files.ts";
import { refuseBareSize, withKeptWrites } from "../../kept-disks.ts";
import { session } from "../../session.ts";
import { syncGuest, trySync } from "../../sync-guest.tsx";
import { CheckField, type Fields, FormDialog, TextField } from "../../ui/form-dialog.tsx";
import { isInMemory } from "../../work-at-risk.ts";

/**
 * A larger export goes to a file that the user picks, if the browser allows that. A download must first be assembled in space that the
 * browser limits, whereas a picked file is written directly.
 */
const LARGE_EXPORT = 2 ** 31;

const FORMATS: Record<OutputFormat, string> = { qcow2: "qcow2", vhdx: "VHDX, dynamic", vhd: "VHD, fixed", raw: "Raw" };

export interface DriveProps {
  vm: Machine;
  drive: DriveStatus;
}

/** `dropped` takes the place of whatever files were chosen before. */
function ImageFields({ placeholder, dropped }: { placeholder: string; dropped: readonly File[] }): VNode {
  const picker = useRef<HTMLInputElement>(null);
  useLayoutEffect(() => {
    const chosen = new DataTransfer();
    for (const file of dropped) chosen.items.add(file);
    picker.current!.files = chosen.files;
  }, [dropped]);
  return (
    <>
      <TextField label="Disk" name="disk" placeholder={placeholder} />
      <label class="field">
        Or files on this computer: images, with their parents
        <input ref={picker} type="file" name="files" multiple />
      </label>
    </>
  );
}

/** The disks that the user has chosen in `ImageFields`. The typed text may name one of the chosen files. */
async function chosenDisks(field: Fields, data: FormData): Promise<DiskInput[]> {
  const files = data.getAll("files").filter((file) => file instanceof File && file.name !== "") as File[];
  const layer = field("layer") && `diff:${field("layer")}:`;
  const options = (field("dvd") && ",dvd") + (field("nvme") && ",nvme");
  refuseBareSize(field("disk"));
  if (field("disk")) return [{ disk: layer + field("disk") + options, files }];
  if (files.length === 0) throw new ConfigError("type a disk, or choose a file");
  const disks = (await disksOf(files)).map((disk) => (disk instanceof File ? { disk, files: [] } : disk));
  if (layer && disks.length > 1) throw new ConfigError("a layer has one disk beneath it: add these one by one, or leave the name empty");
  return disks.map(({ disk, files: parents = [] }) => ({
    disk: `${layer}file:${(disk as File).name}${options}`,
    files: [disk, ...parents],
  }));
}

export function AddDialog({ vm, files = [] }: { vm: Machine; files?: readonly File[] }): VNode {
  const [dropped, setDropped] = useState(files);
  const add = async (field: Fields, data: FormData): Promise<void> => {
    for (const disk of await withKeptWrites(await chosenDisks(field, data), vm.config)) await vm.disks.add(disk);
  };
  return (
    <FormDialog title="Add a disk" action="Add" onSubmit={add} onFiles={setDropped}>
      <ImageFields placeholder="mem:1G, or a URL of an image" dropped={dropped} />
      <TextField label="Keep its changes in this browser, in a layer named" name="layer" placeholder="After the image. None for mem:" />
      <CheckField label="As a DVD" name="dvd" />
      <CheckField label="On NVMe, in place of SCSI" name="nvme" />
    </FormDialog>
  );
}

export function DiscDialog({ vm, drive: { lun } }: DriveProps): VNode {
  const [dropped, setDropped] = useState<readonly File[]>([]);
  const change = async (field: Fields, data: FormData): Promise<void> => vm.disks.changeDisc(lun, (await chosenDisks(field, data))[0]!);
  return (
    <FormDialog title={`Change the disc of LUN ${lun}`} action="Insert" onSubmit={change} onFiles={setDropped}>
      <ImageFields placeholder="A URL of an ISO image" dropped={dropped} />
    </FormDialog>
  );
}

export function ResizeDialog({ vm, drive: { lun, size } }: DriveProps): VNode {
  const resize = (field: Fields): Promise<void> => vm.disks.resize(lun, field("size"), { shrink: field("shrink") !== "" });
  return (
    <FormDialog title={`Resize LUN ${lun}`} action="Resize" onSubmit={resize}>
      <TextField label="New size" name="size" placeholder={`Now ${formatSize(size)}`} />
      <CheckField label="Allow it to shrink, and lose its end" name="shrink" />
    </FormDialog>
  );
}

export function RemoveDialog({ vm, drive }: DriveProps): VNode {
  const remove = async (): Promise<void> => {
    if (!drive.readOnly && !isInMemory(drive)) await trySync(vm);
    await session.attempt(() => vm.disks.remove(drive.lun));
  };
  return (
    <FormDialog title={`Remove LUN ${drive.lun}`} action="Remove" onSubmit={remove}>
      <p>Unmount it in the guest first.{isInMemory(drive) && " What was written to it is only in memory, and will be lost."}</p>
    </FormDialog>
  );
}

function parseRanges(text: string, on: BadSectors["on"]): BadSectors[] {
  return (text.match(/[^\s,]+/g) ?? []).map((range) => {
    const [, first, last = first] = /^(\d+)(?:-(\d+))?$/.exec(range) ?? [];
    if (!(Number(last) >= Number(first))) throw new ConfigError(`"${range}" is not a range of sectors, such as 100-199`);
    return { sector: Number(first), count: Number(last) - Number(first) + 1, on };
  });
}

function parseCount(field: Fields, name: string): number {
  const value = Number(field(name));
  if (value >= 0) return value;
  throw new ConfigError(`"${field(name)}" is not a number`);
}

export function FaultsDialog({ vm, drive: { lun, faults } }: DriveProps): VNode {
  const spell = (access: BadSectors["on"]): string =>
    (faults.errors ?? [])
      .filter(({ on = access }) => on === access)
      .map(({ sector, count }) => (count === 1 ? sector : `${sector}-${sector + count - 1}`))
      .join(", ");
  const apply = async (field: Fields): Promise<void> =>
    vm.disks.setFaults(lun, {
      latencyMs: parseCount(field, "latency"),
      errors: [...parseRanges(field("read"), "read"), ...parseRanges(field("write"), "write")],
      dropCompletions: parseCount(field, "drop"),
    });
  return (
    <FormDialog title={`Faults of LUN ${lun}`} action="Apply" onSubmit={apply}>
      <TextField label="Latency, in milliseconds" name="latency" initial={faults.latencyMs || ""} placeholder="0" />
      <TextField label="Sectors that fail to read" name="read" initial={spell("read")} placeholder="100-199, 4096" />
      <TextField label="Sectors that fail to write" name="write" initial={spell("write")} placeholder="100-199, 4096" />
      <TextField label="Completions to drop" name="drop" initial={faults.dropCompletions || ""} placeholder="0" />
      <p class="muted">A dropped completion is delivered when the guest resets the controller, or when you apply again.</p>
    </FormDialog>
  );
}

type SavePicker = (options: { suggestedName: string }) => Promise<FileSystemFileHandle>;

function nullIfCancelled(error: Error): null {
  if (error.name !== "AbortError") throw error;
  return null;
}

export function ExportDialog({ vm, drive: { lun, size, sectorSize, type, levels } }: DriveProps): VNode {
  const cancel = useRef(new AbortController()).current;
  const [share, setShare] = useState<number>();
  const formats = Object.entries(FORMATS).filter(([format]) => type === "dvd" || canHoldSectors(format as OutputFormat, sectorSize));
  const save = async (field: Fields): Promise<void> => {
    const format = field("format") as OutputFormat;
    const name = `disk-${lun}.${format === "raw" ? "img" : format}`;
    const stored = levels.reduce((sum, { storedBytes }) => sum + storedBytes, 0);
    const { showSaveFilePicker: pick } = window as { showSaveFilePicker?: SavePicker };
    const large = (format === "raw" || format === "vhd" ? size : stored) > LARGE_EXPORT;
    const file = large ? await pick?.({ suggestedName: name }).catch(nullIfCancelled) : undefined;
    const consistent = field("consistent") !== "";
    if (file === null || !(consistent || (await syncGuest(vm)))) return;
    const options = { format, consistent, signal: cancel.signal, onProgress: (done: number, total: number) => setShare(done / total) };
    setShare(0);
    if (file) await vm.disks.exportTo(lun, file, options);
    else download(await vm.disks.export(lun, options), name);
  };
  return (
    <FormDialog title={`Export LUN ${lun}`} action="Download" onSubmit={save} onClose={() => cancel.abort()}>
      <label class="field">
        Format
        <select name="format">
          {formats.map(([format, label]) => (
            <option key={format} value={format}>
              {label}
            </option>
          ))}
        </select>
      </label>
      {type === "disk" && <CheckField label="Freeze the guest's file systems, so that they are clean in the image" name="consistent" />}
      <p class="muted">The image has all the layers merged. The guest's requests to this disk wait until it is written.</p>
      {share !== undefined && <progress aria-label="Exported" value={share} />}
    </FormDialog>
  );
}
