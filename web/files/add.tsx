// Adds files to a share, and asks the user about each name that is taken.
import type { VNode } from "preact";
import { isDirectory, isFile, isSymlink } from "../../src/volume/linux.ts";
import type { Path } from "../../src/volume/store.ts";
import type { Volume } from "../../src/volume/volume.ts";
import { formatCompact, formatCount } from "../format.ts";
import { session } from "../session.ts";
import { ask } from "../ui/ask.tsx";
import { transfers } from "./transfers.ts";
import { type Conflict, findConflicts, type Resolution, type Upload, upload } from "./upload.ts";

const MAX_NAMES_IN_A_NOTICE = 3;

function ConflictItem({ upload: { path }, existing }: Conflict): VNode {
  const changed = new Date(Number(existing.mtimeNs / 1_000_000n)).toLocaleString();
  const kind = isDirectory(existing) ? "a folder, with all that it holds" : isSymlink(existing) ? "a link" : "a special file";
  return (
    <li>
      <span class="mono">{path.join("/")}</span>{" "}
      <span class="muted">{isFile(existing) ? `${formatCompact(existing.size, "B")}, changed ${changed}` : kind}</span>
    </li>
  );
}

function askAbout(conflicts: readonly Conflict[], offerSkip: boolean): Promise<Resolution | undefined> {
  const one = conflicts.length === 1;
  return ask({
    title: one ? "Replace the guest's file?" : `Replace ${formatCount(conflicts.length)} of the guest's files?`,
    body: (
      <>
        <p>The share already has {one ? "this name" : "these names"}. What you replace is lost.</p>
        <ul class="conflicts" aria-label="What would be replaced" tabIndex={0}>
          {conflicts.map((conflict, index) => (
            <ConflictItem key={index} {...conflict} />
          ))}
        </ul>
      </>
    ),
    choices: { ...(offerSkip && { skip: "Skip" }), replace: "Replace", "keep-both": "Keep both" },
  });
}

export function addUploads(volume: Volume, folder: Path, listing: Upload[] | Promise<Upload[]>): void {
  transfers.run("Copying", async (watcher) => {
    const uploads = await listing;
    const conflicts = await findConflicts(volume, folder, uploads);
    const resolution = conflicts.length > 0 ? await askAbout(conflicts, conflicts.length < uploads.length) : "keep-both";
    if (!resolution) return;
    const renamed = await upload(volume, folder, { uploads, conflicts, resolution }, watcher);
    if (renamed.length === 0) return;
    const more = renamed.length - MAX_NAMES_IN_A_NOTICE;
    session.notify(`added as ${renamed.slice(0, MAX_NAMES_IN_A_NOTICE).join(", ")}${more > 0 ? ` and ${formatCount(more)} more` : ""}`);
  });
}
