import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import { withFiles } from "../dropped-files.ts";
import { PANELS } from "../panels/registry.ts";
import { session } from "../session.ts";
import { openTourFile } from "../tour/sources.ts";
import { view } from "../view.ts";
import { MachineDialog } from "./machine-dialog.tsx";

async function takenByPanel(file: File): Promise<boolean> {
  for (const panel of PANELS) if (await panel.takeFile?.(file)) return true;
  return false;
}

async function receive(files: readonly File[]): Promise<void> {
  const rest: File[] = [];
  for (const file of files) {
    if (/\.json$/i.test(file.name)) await openTourFile(file);
    else if (!(await takenByPanel(file))) rest.push(file);
  }
  if (rest.length > 0) view.showDialog(<MachineDialog initial={await withFiles(session.options.value, rest)} />);
}

/** Receives files that are dropped anywhere on the page, unless the element under them has handled the drop. */
export function DropZone(): VNode | null {
  const [hovering, setHovering] = useState(false);
  useEffect(() => {
    addEventListener("dragover", (event) => {
      if (!event.dataTransfer?.types.includes("Files")) return;
      setHovering(!event.defaultPrevented);
      event.preventDefault();
    });
    addEventListener("dragleave", (event) => event.relatedTarget === null && setHovering(false));
    addEventListener("drop", (event) => {
      setHovering(false);
      const files = [...(event.dataTransfer?.files ?? [])];
      if (event.defaultPrevented || files.length === 0) return;
      event.preventDefault();
      void session.attempt(() => receive(files));
    });
  }, []);
  return hovering ? (
    <div class="drop-zone">
      <h2>Drop a kernel, an initrd, a disk, a snapshot, an IGVM file or a tour</h2>
      <p>It stays on this computer.</p>
    </div>
  ) : null;
}
