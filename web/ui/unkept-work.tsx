import type { VNode } from "preact";
import { unkeptWork } from "../leave-guard.ts";
import { view } from "../view.ts";
import { RUNNING_PROGRAMS } from "../work-at-risk.ts";
import { Dialog } from "./dialog.tsx";
import { Losses } from "./losses.tsx";

function UnkeptDialog(): VNode {
  return (
    <Dialog title="Only in memory">
      <p>A reload, a closed tab or another machine would lose this:</p>
      <Losses losses={unkeptWork.value} />
      <p>A snapshot keeps all of it. The Storage panel can keep a disk's changes, and the Files panel downloads files.</p>
    </Dialog>
  );
}

/** Shown while the machine has files that the browser does not keep. */
export function UnkeptWork(): VNode | null {
  const work = unkeptWork.value;
  if (work.every((loss) => loss === RUNNING_PROGRAMS)) return null;
  return (
    <button class="quiet unkept" title={work.join("\n")} onClick={() => view.showDialog(<UnkeptDialog />)}>
      Only in memory
    </button>
  );
}
