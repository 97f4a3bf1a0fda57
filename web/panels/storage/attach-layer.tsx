// Puts a stored layer back on its base, which its header names.
import { formatSize } from "../../../src/base/size.ts";
import { fileName } from "../../../src/disk/formats/related-files.ts";
import { EMPTY_DISK, type Identity, recordedName } from "../../../src/disk/identity.ts";
import { diskInputOf, type FileInput, locateFile } from "../../../src/disk/input.ts";
import { type DiskSource, isUrl } from "../../../src/disk/spec.ts";
import { GUEST_NAMES, type GuestName } from "../../../src/guests/manifest.ts";
import { listOpfsLayers, type StoredLayer } from "../../../src/host/opfs.ts";
import type { DiskInput } from "../../../src/index.ts";
import { bootFile } from "../../dropped-files.ts";
import { forgetFiles, knownFile } from "../../local-files.ts";
import { session } from "../../session.ts";
import { askForFiles, type NeededFile } from "../../ui/files-dialog.tsx";
import { MachineDialog } from "../../ui/machine-dialog.tsx";
import { view } from "../../view.ts";

/** The built guest whose root the layer lies on, if it does. */
export function guestOf({ header, hasGuestBeside }: StoredLayer): GuestName | undefined {
  const base = header?.base?.[0]?.name ?? "";
  return GUEST_NAMES.find((guest) => base.includes(`guest/${guest}/`)) ?? (hasGuestBeside ? "default" : undefined);
}

export function describeBase(layer: StoredLayer): string {
  const [base] = layer.header?.base ?? [];
  if (!base) return "";
  if (guestOf(layer)) return `the ${guestOf(layer)} guest's root`;
  return base.name === EMPTY_DISK ? `on an empty disk of ${formatSize(base.size)}` : `on ${fileName(recordedName(base))}`;
}

function neededFile(file: Identity[number]): NeededFile {
  const name = recordedName(file);
  return { name, kind: "file", size: file.size, found: isUrl(name) ? name : knownFile(name, file.size) };
}

/** The disk that has this layer on top. The user is asked for its files, if those are on their computer and the page lacks them. */
async function diskOf({ name, header }: StoredLayer): Promise<DiskInput | undefined> {
  const { kind, base = [], sectorSize } = header!;
  const stored = (await listOpfsLayers()).map((layer) => layer.name);
  const lowerLayers = base.slice(0, -1).filter((file) => stored.includes(file.name));
  const [image, ...parents] = base.slice(lowerLayers.length) as [Identity[number], ...Identity];
  const given = await askForFiles(
    `The layer "${name}" needs its image`,
    image.name === EMPTY_DISK ? [] : [image, ...parents].map(neededFile),
  );
  if (!given) return undefined;
  const [file, ...files] = [...given.values()].map((each) => locateFile(each as FileInput));
  const bottom: DiskSource = file === undefined ? { kind: "mem", size: image.size } : { kind: "image", file };
  const below = lowerLayers.reduceRight<DiskSource>((source, layer) => ({ kind: "diff", name: layer.name, base: source }), bottom);
  return diskInputOf({ source: { kind, name, base: below }, readOnly: false, sectorSize, files });
}

/** Adds the layer's disk to the machine. A guest's root is booted instead. */
export async function attachLayer(layer: StoredLayer): Promise<void> {
  const vm = await session.usableMachine();
  const config = session.config.value;
  const guest = guestOf(layer);
  if (guest) {
    const ofAnother = config.guest ? {} : { ...bootFile("kernel", undefined), initrd: undefined, cmdline: undefined, shares: undefined };
    return void (await session.replace({ ...config, ...ofAnother, guest, keep: layer.name }, { title: "Boot the layer", action: "Boot" }));
  }
  const disk = await diskOf(layer);
  if (!disk) return;
  if (!vm) return view.showDialog(<MachineDialog initial={{ ...config, disks: [...(config.disks ?? []), disk] }} />);
  await vm.disks.add(disk).catch((error: unknown) => {
    forgetFiles(disk);
    throw error;
  });
}
