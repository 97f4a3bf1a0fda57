import "./files.css";
import type { VNode } from "preact";
import { useRef, useState } from "preact/hooks";
import { errorMessage } from "../../src/base/errors.ts";
import type { ShareInput } from "../../src/index.ts";
import { constants, isDirectory, isFile, isSymlink } from "../../src/volume/linux.ts";
import type { Path } from "../../src/volume/store.ts";
import type { Volume } from "../../src/volume/volume.ts";
import { lstatIfThere, using } from "../../src/volume/whole-files.ts";
import { download } from "../download.ts";
import { chosenUploads, droppedUploads, fetchEntry, removeEntry, type Upload, upload } from "../files/transfer.ts";
import { transfers } from "../files/transfers.ts";
import { formatCompact, formatCount, sentence } from "../format.ts";
import { usePolled } from "../hooks.ts";
import { session } from "../session.ts";
import { Icon } from "../ui/icon.tsx";
import type { Panel, PanelProps } from "./registry.ts";

declare global {
  interface Window {
    showDirectoryPicker?(options: { mode: "readwrite" }): Promise<FileSystemDirectoryHandle>;
  }
}

const MAX_ROWS = 500;
const REFRESH_MS = 1000;

interface Row {
  name: string;
  kind: "folder" | "file" | "link" | "special";
  size: number;
}

interface Listing {
  path: Path;
  rows: Row[];
  /** How many entries the folder has besides those that are shown. */
  more: number;
  problem?: string;
}

async function list(volume: Volume, path: Path): Promise<Listing> {
  const entries = await using(volume.open(path, constants.O_DIRECTORY), (directory) => directory.readdir());
  const rows = await Promise.all(
    entries.slice(0, MAX_ROWS).map(async ({ name }): Promise<Row[]> => {
      const stat = await lstatIfThere(volume, [...path, name]);
      if (!stat) return [];
      return [{ name, size: stat.size, kind: isDirectory(stat) ? "folder" : isFile(stat) ? "file" : isSymlink(stat) ? "link" : "special" }];
    }),
  );
  const foldersFirst = rows.flat().sort((a, b) => Number(b.kind === "folder") - Number(a.kind === "folder"));
  return { path, rows: foldersFirst, more: Math.max(0, entries.length - MAX_ROWS) };
}

function save(volume: Volume, path: Path, name: string): void {
  transfers.run("Downloading", async (watcher) => download(await fetchEntry(volume, path, watcher), name));
}

function Entry({ volume, folder, row, enter }: { volume: Volume; folder: Path; row: Row; enter(path: Path): void }): VNode {
  const { name, kind, size } = row;
  const path = [...folder, name];
  const remove = (): void => {
    if (!confirm(`Delete ${name}${kind === "folder" ? " and all that it holds" : ""}?`)) return;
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
  const [path, setPath] = useState<Path>([]);
  const [hovering, setHovering] = useState(false);
  const finished = transfers.finished.value;
  const read = (): Promise<Listing> =>
    list(volume, path).catch((error: unknown) => ({ path, rows: [], more: 0, problem: errorMessage(error) }));
  const listing = usePolled(read, [volume, path, finished], REFRESH_MS);

  const add = (uploads: Upload[] | Promise<Upload[]>): void =>
    transfers.run("Copying", async (watcher) => upload(volume, path, await uploads, watcher));
  const onDragOver = (event: DragEvent): void => {
    if (!event.dataTransfer?.types.includes("Files")) return;
    event.preventDefault();
    setHovering(true);
  };
  const onDrop = (event: DragEvent): void => {
    event.preventDefault();
    setHovering(false);
    if (event.dataTransfer) add(droppedUploads(event.dataTransfer));
  };

  return (
    <div class={`browser ${hovering ? "hovering" : ""}`} onDragOver={onDragOver} onDragLeave={() => setHovering(false)} onDrop={onDrop}>
      <nav aria-label="Folder">
        {[`/mnt/${tag}`, ...path].map((name, depth) => (
          <button key={depth} class="quiet" onClick={() => setPath(path.slice(0, depth))}>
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
      <ul aria-label="Files">
        {listing?.rows.map((row) => (
          <Entry key={row.name} volume={volume} folder={listing.path} row={row} enter={setPath} />
        ))}
      </ul>
      {listing?.problem && (
        <p class="hint" role="alert">
          {sentence(listing.problem)}
        </p>
      )}
      {listing && listing.more > 0 && <p class="hint">And {formatCount(listing.more)} more.</p>}
      {!volume.readOnly && <p class="hint">Drop files or folders here. The guest sees them within a second.</p>}
    </div>
  );
}

/** Restarts the machine with a new share. A share is a device, and a guest finds it only while booting. */
function restartWith(choose: () => Promise<ShareInput | undefined>): void {
  void session.attempt(async () => {
    const share = await choose();
    if (share && confirm("The machine restarts with this as its share. Files that are only in memory are lost.")) {
      await session.start({ ...session.config.value, shares: [share] });
    }
  });
}

async function pickFolder(): Promise<ShareInput | undefined> {
  return window
    .showDirectoryPicker?.({ mode: "readwrite" })
    .catch((error: Error) => (error.name === "AbortError" ? undefined : Promise.reject(error)));
}

function Files({ vm }: PanelProps): VNode {
  const tags = Object.keys(vm.shares);
  const [tag = "", setTag] = useState(tags[0]);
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
      {volume ? <Browser key={tag} volume={volume} tag={tag} /> : <p class="hint">This machine has no share.</p>}
      <div class="buttons">
        {window.showDirectoryPicker && <button onClick={() => restartWith(pickFolder)}>Share a folder of this computer</button>}
        <button onClick={() => restartWith(async () => "opfs:share")}>Share the browser's storage</button>
      </div>
    </>
  );
}

export const panel: Panel = { id: "files", title: "Files", about: "Shared with the guest", icon: "folder", order: 65, component: Files };
