import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import { withFiles } from "../dropped-files.ts";
import { roleOf } from "../file-roles.ts";
import { missingIn, waitingMachine } from "../local-files.ts";
import { type Panel, PANELS } from "../panels/registry.ts";
import { session } from "../session.ts";
import { restoreFile } from "../snapshots/restore.tsx";
import { openTourFile } from "../tour/sources.ts";
import { view } from "../view.ts";
import { closeDialog, dialogDrop } from "./dialog.tsx";
import { MachineDialog } from "./machine-dialog.tsx";

/** The panel that an element belongs to. The space beneath a panel that is shown alone counts as its own. */
function panelAt(target: Element): Panel | undefined {
  return PANELS.find(({ id }) => target.closest(view.panel.value === id ? ".panels" : `.panel-${id}`));
}

async function receive(files: File[], target: Element): Promise<unknown> {
  const roles = await Promise.all(files.map(roleOf));
  const [snapshot, tour] = [files[roles.indexOf("snapshot")], files[roles.indexOf("tour")]];
  if (snapshot ?? tour) closeDialog();
  if (snapshot) return restoreFile(snapshot, snapshot.name, { files });
  if (tour) return openTourFile(tour);
  if (dialogDrop.value) return dialogDrop.value(files);
  const waiting = waitingMachine.value;
  const isAwaited = waiting && files.some(({ name }) => missingIn(waiting).includes(name));
  if (await panelAt(target)?.takeDrop?.(files)) return undefined;
  for (const panel of files.length === 1 && !isAwaited ? PANELS : []) if (await panel.takeFile?.(files[0]!)) return undefined;
  return view.showDialog(<MachineDialog initial={await withFiles(isAwaited ? waiting : session.config.value, files)} />);
}

/** Receives files that are dropped anywhere on the page, unless the element under them has handled the drop. */
export function DropZone(): VNode | null {
  const [hovering, setHovering] = useState(false);
  useEffect(() => {
    addEventListener("dragover", (event) => {
      if (!event.dataTransfer?.types.includes("Files")) return;
      setHovering(!event.defaultPrevented && !dialogDrop.value && !panelAt(event.target as Element)?.takeDrop);
      event.preventDefault();
    });
    addEventListener("dragleave", (event) => event.relatedTarget === null && setHovering(false));
    addEventListener("drop", (event) => {
      setHovering(false);
      const files = [...(event.dataTransfer?.files ?? [])];
      if (event.defaultPrevented || files.length === 0) return;
      event.preventDefault();
      if (!view.question.value) void session.attempt(() => receive(files, event.target as Element));
    });
  }, []);
  return hovering ? (
    <div class="drop-zone">
      <h2>Drop a kernel, an initrd, a disk, a snapshot, an IGVM file or a tour</h2>
      <p>It stays on this computer.</p>
    </div>
  ) : null;
}
