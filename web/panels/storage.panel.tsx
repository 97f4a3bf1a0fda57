import "./storage.css";
import type { ComponentType, VNode } from "preact";
import { formatSize } from "../../src/base/size.ts";
import { roleOf } from "../file-roles.ts";
import { usePolled } from "../hooks.ts";
import { session } from "../session.ts";
import { view } from "../view.ts";
import { isRoot as isRootOf } from "../work-at-risk.ts";
import type { Panel, PanelProps } from "./registry.ts";
import { BlockMap } from "./storage/block-map.tsx";
import {
  AddDialog,
  DiscDialog,
  type DriveProps,
  ExportDialog,
  FaultsDialog,
  RemoveDialog,
  ResizeDialog,
} from "./storage/drive-dialogs.tsx";
import { KeepSwitch, resetDrive } from "./storage/keep-switch.tsx";
import { KeptLayers } from "./storage/kept-layers.tsx";

function DriveCard({ vm, drive }: DriveProps): VNode {
  const { lun, type, size, readOnly, faults, nvme } = drive;
  const isRoot = isRootOf(vm, drive);
  const opens = (Dialog: ComponentType<DriveProps>) => () => view.showDialog(<Dialog vm={vm} drive={drive} />);
  return (
    <li class="card drive" aria-label={`LUN ${lun}`}>
      <h3>
        <span class="muted mono">{lun}</span>
        {type === "dvd" ? "DVD" : isRoot ? "Root disk" : "Disk"}
        <span class="muted">{size > 0 ? formatSize(size) : "empty"}</span>
        {nvme && (
          <span class="badge" title={`Namespace ${nvme.namespace} of NVMe controller ${nvme.controller}`}>
            NVMe
          </span>
        )}
        {type === "disk" && readOnly && <span class="badge">read-only</span>}
        {Object.keys(faults).length > 0 && <span class="badge faulty">faults</span>}
      </h3>
      {size > 0 && <BlockMap vm={vm} drive={drive} />}
      {!readOnly && <KeepSwitch vm={vm} drive={drive} />}
      <div class="actions">
        {size > 0 && <button onClick={opens(ExportDialog)}>Export…</button>}
        {type === "dvd" && <button onClick={opens(DiscDialog)}>Change…</button>}
        {type === "dvd" && size > 0 && <button onClick={() => session.attempt(() => vm.disks.changeDisc(lun, null))}>Eject</button>}
        {!readOnly && <button onClick={opens(ResizeDialog)}>Resize…</button>}
        <button onClick={opens(FaultsDialog)}>Faults…</button>
        {!readOnly && <button onClick={() => session.attempt(() => resetDrive(vm, drive))}>Reset…</button>}
        {!isRoot && <button onClick={opens(RemoveDialog)}>Remove…</button>}
      </div>
    </li>
  );
}

function StorageView({ vm }: PanelProps): VNode {
  const drives = usePolled(() => vm.disks.list(), [vm, session.config.value]) ?? [];
  return (
    <>
      <ul class="drives">
        {drives.map((drive) => (
          <DriveCard key={drive.lun} vm={vm} drive={drive} />
        ))}
      </ul>
      <div class="actions">
        <button onClick={() => view.showDialog(<AddDialog vm={vm} />)}>Add a disk…</button>
      </div>
      <KeptLayers />
    </>
  );
}

/** Images that are dropped on the panel are for the running machine. */
async function takeDrop(files: File[]): Promise<boolean> {
  const vm = await session.usableMachine();
  const roles = await Promise.all(files.map(roleOf));
  if (!vm || roles.some((role) => role !== "disk")) return false;
  view.showDialog(<AddDialog vm={vm} files={files} />);
  return true;
}

export const panel: Panel = {
  id: "storage",
  title: "Storage",
  about: "Drives and their layers",
  icon: "disk",
  order: 60,
  component: StorageView,
  withoutMachine: KeptLayers,
  takeDrop,
};
