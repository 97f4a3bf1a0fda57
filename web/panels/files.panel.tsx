import "./files.css";
import type { VNode } from "preact";
import { useRef, useState } from "preact/hooks";
import { constants, isDirectory, isFile, isSymlink } from "../../src/volume/linux.ts";
import type { Path } from "../../src/volume/store.ts";
import type { Volume } from "../../src/volume/volume.ts";
import { lstatIfThere, using } from "../../src/volume/whole-files.ts";
import { download } from "../download.ts";
import { addUploads } from "../files/add.tsx";
import { fetchEntry } from "../files/fetch-entry.ts";
import { usePanelDrop } from "../files/panel-drop.ts";
import { chosenUploads } from "../files/picked.ts";
import { causeOf } from "../files/problems.ts";
import { CopyDialog } from "../files/copy-dialog.tsx";
import { ShareButtons } from "../files/share-buttons.tsx";
import { removeEntry } from "../files/transfer.ts";
import { transfers } from "../files/transfers.ts";
import type { Upload } from "../files/upload.ts";
import { formatCompact, sentence } from "../format.ts";
import { usePolled } from "../hooks.ts";
import { session } from "../session.ts";
import { ask } from "../ui/ask.tsx";
import { Icon } from "../ui/icon.tsx";
import { Pager, pageStart } from "../ui/pager.tsx";
import { view } from "../view.ts";
import type { Panel, PanelProps } from "./registry.ts";

const ROWS_IN_A_PAGE = 500;
const REFRESH_MS = 1000;

interface Row {
  name: string;
  kind: "folder" | "file" | "link" | "special";
  size: number;
}

interface Listing {
  path: Path;
  rows: Row[];
  /** Where the rows start among the folder's `total` entries, in the order of their names. */
  start: number;
  total: number;
  problem?: string;
}

async function list(volume: Volume, path: Path, wanted: number): Promise<Listing> {
  const entries = await using(volume.open(path, constants.O_DIRECTORY), (directory) => directory.readdir());
  const start = pageStart(wanted, ROWS_IN_A_PAGE, entries.length);
  const rows = await Promise.all(
    entries.slice(start, start + ROWS_IN_A_PAGE).map(async ({ name }): Promise<Row[]> => {
      const stat = await lstatIfThere(volume, [...path, name]);
      if (!stat) return [];
      return [{ name, size: stat.size, kind: isDirectory(stat) ? "folder" : isFile(stat) ? "file" : isSymlink(stat) ? "link" : "special" }];
    }),
  );
  const foldersFirst = rows.flat().sort((a, b) => Number(b.kind === "folder") - Number(a.kind === "folder"));
  return { path, rows: foldersFirst, start, total: entries.length };
}

function save(volume: Volume, path: Path, name: string): void {
  transfers.run("Downloading", async (watcher) => download(await fetchEntry(volume, path, watcher), name));
}

function Entry({ volume, folder, row, enter }: { volume: Volume; folder: Path; row: Row; enter(path: Path): void }): VNode {
  const { name, kind, size } = row;
  const path = [...folder, name];
  const remove = async (): Promise<void> => {
    const body = `${name}${kind === "folder" ? " and all that it holds" : ""} will be gone for the guest too.`;
    if (!(await ask({ title: `Delete this ${kind === "folder" ? kind : "file"}?`, body, choices: { delete: "Delete" } }))) return;
    transfers.run("Deleting", () => removeEntry(volume, path));
  };
  return (
    <li>
      {kind === "folder" ? (
        <button class="quiet name" onClick={() => enter(path)}>
          {name}/
        </button>
      ) : (
        <span class="name">{name}</span>
      )}
      <span class="size">{kind === "file" ? formatCompact(size, "B") : kind === "folder" ? "" : kind}</span>
      <button
        class="quiet"
        title="Download"
        aria-label={`Download ${name}`}
        disabled={kind === "link" || kind === "special"}
        onClick={() => save(volume, path, kind === "folder" ? `${name}.zip` : name)}
      >
        <Icon name="download" />
      </button>
      <button class="quiet" title="Delete" aria-label={`Delete ${name}`} disabled={volume.readOnly} onClick={remove}>
        <Icon name="close" />
      </button>
    </li>
  );
}

function Chooser({
  label,
  folder,
  disabled,
  add,
}: {
  label: string;
  folder?: true;
  disabled: boolean;
  add(uploads: Upload[]): void;
}): VNode {
  const input = useRef<HTMLInputElement>(null);
  const onChange = ({ currentTarget }: { currentTarget: HTMLInputElement }): void => {
    add(chosenUploads(currentTarget.files ?? []));
    currentTarget.value = "";
  };
  return (
    <>
      <button disabled={disabled} onClick={() => input.current?.click()}>
        {label}
      </button>
      <input ref={input} type="file" hidden multiple aria-label={label} onChange={onChange} {...(folder && { webkitdirectory: true })} />
    </>
  );
}

function Progress(): VNode | null {
  const current = transfers.current.value;
  if (!current) return null;
  const { verb, name, done, total, cancel } = current;
  return (
    <div class="card transfer">
      <span class="name">
        {verb} {name}
      </span>
      <progress aria-label={verb} max={total || 1} value={done} />
      <span class="size">
        {formatCompact(done, "B")} of {formatCompact(total, "B")}
      </span>
      <button onClick={cancel}>Cancel</button>
    </div>
  );
}

function Browser({ volume, tag }: { volume: Volume; tag: string }): VNode {
  const [{ path, start }, setPlace] = useState<{ path: Path; start: number }>({ path: [], start: 0 });
  const enter = (folder: Path): void => setPlace({ path: folder, start: 0 });
  const finished = transfers.finished.value;
  const read = (): Promise<Listing> =>
    list(volume, path, start).catch((error: unknown) => ({
      path,
      rows: [],
      start: 0,
      total: 0,
      problem: `this folder cannot be shown: ${causeOf(error)}`,
    }));
  const listing = usePolled(read, [volume, path, start, finished], REFRESH_MS);

  const add = (uploads: Upload[] | Promise<Upload[]>): void => {
    if (volume.readOnly) session.notify(`nothing was added, because /mnt/${tag} is read-only`, "error");
    else addUploads(volume, path, uploads);
  };
  const { ref, hovering } = usePanelDrop<HTMLDivElement>(add);

  return (
    <div ref={ref} class={`browser ${hovering ? "hovering" : ""}`}>
      <nav aria-label="Folder">
        {[`/mnt/${tag}`, ...path].map((name, depth) => (
          <button key={depth} class="quiet" onClick={() => enter(path.slice(0, depth))}>
            {name}/
          </button>
        ))}
        {volume.readOnly && <span class="badge">read-only</span>}
      </nav>
      <div class="buttons">
        <Chooser label="Add files" disabled={volume.readOnly} add={add} />
        <Chooser label="Add a folder" folder disabled={volume.readOnly} add={add} />
        <button onClick={() => save(volume, path, `${path.at(-1) ?? tag}.zip`)}>
          <Icon name="download" /> Download all
        </button>
      </div>
      <Progress />
      {listing && (
        <Pager start={listing.start} size={ROWS_IN_A_PAGE} total={listing.total} go={(next) => setPlace({ path, start: next })} />
      )}
      <ul aria-label="Files">
        {listing?.rows.map((row) => (
          <Entry key={row.name} volume={volume} folder={listing.path} row={row} enter={enter} />
        ))}
      </ul>
      {listing?.problem && (
        <p class="hint" role="alert">
          {sentence(listing.problem)}
        </p>
      )}
      {!volume.readOnly && <p class="hint">Drop files or folders anywhere on this panel.</p>}
    </div>
  );
}

function NoShare(): VNode {
  const { ref } = usePanelDrop<HTMLParagraphElement>(() => session.notify("nothing was added, because this machine has no share", "error"));
  return (
    <p ref={ref} class="hint">
      This machine has no share.
    </p>
  );
}

function Files({ vm }: PanelProps): VNode {
  const tags = Object.keys(vm.shares);
  const [tag = "share", setTag] = useState(tags[0]);
  const volume = vm.shares[tag];
  return (
    <>
      {tags.length > 1 && (
        <select aria-label="Share" value={tag} onChange={(event) => setTag(event.currentTarget.value)}>
          {tags.map((each) => (
            <option key={each}>{each}</option>
          ))}
        </select>
      )}
      {volume ? <Browser key={tag} volume={volume} tag={tag} /> : <NoShare />}
      <ShareButtons tag={tag} />
      <div class="buttons">
        <button onClick={() => view.showDialog(<CopyDialog vm={vm} />)}>Copy to the guest's own disk…</button>
      </div>
    </>
  );
}

export const panel: Panel = { id: "files", title: "Files", about: "Shared with the guest", icon: "folder", order: 65, component: Files };
