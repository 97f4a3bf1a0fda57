// Moves a drive's writes between memory and a layer in the browser, or throws them away. Each of these restarts the machine.
import type { VNode } from "preact";
import { diskConfig, diskInputOf } from "../../../src/disk/input.ts";
import { assignLuns, type DiskConfig, keptIn } from "../../../src/disk/spec.ts";
import { deleteOpfsLayer, listOpfsLayers } from "../../../src/host/opfs.ts";
import type { DriveStatus, Machine, MachineOptions } from "../../../src/index.ts";
import { freeLayerName, layerNameFor, layersOf } from "../../kept-disks.ts";
import { rootLayerOf, setKeepsRoot } from "../../kept-root.ts";
import { session } from "../../session.ts";
import { trySync } from "../../sync-guest.tsx";
import { isRoot, writtenLevel } from "../../work-at-risk.ts";
import type { DriveProps } from "./drive-dialogs.tsx";

function layerOf(drive: DriveStatus): string | undefined {
  const level = writtenLevel(drive);
  return level?.format === "diff" ? level.name : undefined;
}

/** Where a drive is among the machine's disks, and its configuration. It must not be the root. */
function findDisk({ guest, disks = [] }: MachineOptions, lun: number): [index: number, config: DiskConfig] {
  const configs = disks.map(diskConfig);
  const index = assignLuns([...configs, ...(guest ? [{ lun: 0 }] : [])]).indexOf(lun);
  return [index, configs[index]!];
}

/** The machine's options with the drive's writes in this layer, or else in memory. */
function writingTo(layer: string | undefined, { vm, drive }: DriveProps): MachineOptions {
  if (isRoot(vm, drive)) return { ...vm.config, keep: layer };
  const [index, config] = findDisk(vm.config, drive.lun);
  const { source } = config;
  const base = source.kind === "diff" ? source.base : source;
  const changed = layer === undefined ? (base.kind === "mem" ? base : ({ kind: "memdiff", base } as const)) : keptIn(layer, source);
  return { ...vm.config, disks: vm.config.disks!.with(index, diskInputOf({ ...config, source: changed })) };
}

async function layerFor({ vm, drive }: DriveProps, stored: readonly string[]): Promise<string> {
  if (isRoot(vm, drive)) return rootLayerOf(vm.config.guest!);
  const ofImage = await layerNameFor(findDisk(vm.config, drive.lun)[1]);
  return ofImage ? freeLayerName(ofImage, layersOf(vm.config)) : freeLayerName("disk", stored);
}

/** Restarts the machine on a new layer that holds what the drive has now. */
async function carryOver(layer: string, props: DriveProps): Promise<void> {
  const { vm, drive } = props;
  await trySync(vm);
  const wasRunning = vm.state === "running";
  if (wasRunning) await vm.pause();
  try {
    await vm.disks.copyToLayer(drive.lun, layer);
    await session.start(writingTo(layer, props));
  } catch (error) {
    if (wasRunning && !vm.halt) await vm.resume();
    if (vm.state !== "stopped") await deleteOpfsLayer(layer);
    throw error;
  }
}

/** Each of these two returns whether the user went ahead. */
async function startKeeping(props: DriveProps): Promise<boolean> {
  const stored = (await listOpfsLayers()).map(({ name }) => name);
  const layer = await layerFor(props, stored);
  const isNew = !stored.includes(layer);
  const note = isNew
    ? `The machine restarts. This disk stays as it is now, and the browser keeps it in the layer "${layer}" from then on.`
    : `The machine restarts with this disk as the browser kept it earlier, in the layer "${layer}".`;
  if (!(await session.mayEnd({ title: "Keep changes", action: "Restart", note, spared: isNew ? props.drive.lun : undefined })))
    return false;
  await (isNew ? carryOver(layer, props) : session.start(writingTo(layer, props)));
  return true;
}

async function stopKeeping(props: DriveProps): Promise<boolean> {
  const note = `The machine restarts with a fresh disk. The layer "${layerOf(props.drive)}" stays in this browser until you delete it.`;
  return (await session.replace(writingTo(undefined, props), { title: "Stop keeping changes", action: "Restart", note })) !== undefined;
}

export function KeepSwitch(props: DriveProps): VNode {
  const { vm, drive } = props;
  const isKept = layerOf(drive) !== undefined;
  const toggle = async (): Promise<void> => {
    const isDone = await (isKept ? stopKeeping(props) : startKeeping(props));
    if (isDone && isRoot(vm, drive) && vm.config.guest === "default") setKeepsRoot(!isKept);
  };
  return (
    <label class="check">
      <input type="checkbox" role="switch" checked={isKept} onClick={(event) => (event.preventDefault(), void session.attempt(toggle))} />
      Keep the guest's changes
    </label>
  );
}

/** Throws away a drive's changes, wherever they are. */
export async function resetDrive(vm: Machine, drive: DriveStatus): Promise<void> {
  const layer = layerOf(drive);
  const note = `The machine restarts, and ${layer === undefined ? "this disk is as new" : `all that the layer "${layer}" holds is deleted`}.`;
  if (!(await session.mayEnd({ title: `Reset LUN ${drive.lun}`, action: "Reset", note }))) return;
  const { config } = vm;
  if (layer !== undefined) {
    await trySync(vm);
    // Stopping rejects if the machine has lost writes. The reset goes on, because the layer may be what fills the quota.
    await session.attempt(() => vm.stop());
    await session.attempt(() => deleteOpfsLayer(layer));
  }
  await session.start(config);
}
