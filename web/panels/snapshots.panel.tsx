import "./snapshots.css";
import { signal } from "@preact/signals";
import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import { download } from "../download.ts";
import { formatCompact } from "../format.ts";
import { usePolled } from "../hooks.ts";
import { PersistenceNote } from "../persistence.tsx";
import { session } from "../session.ts";
import {
  copyOfSnapshot,
  deleteSnapshot,
  EXTENSION,
  freeName,
  keepSnapshot,
  type KeptSnapshot,
  listSnapshots,
  MAX_NAME_LENGTH,
} from "../snapshots/library.ts";
import { moveToNewTab } from "../snapshots/move.ts";
import { MoveView } from "../snapshots/move-view.tsx";
import { restoreFile, restoreKept } from "../snapshots/restore.tsx";
import { FileButton } from "../ui/file-button.tsx";
import type { Panel, PanelProps } from "./registry.ts";

/** The list is read again at this interval, because other tabs of the site can change it. */
const INTERVAL_MS = 2000;
/** How long the Delete button waits for the press that confirms it. */
const SECOND_PRESS_MS = 10_000;
const WHEN = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });

/** Whether a save, restore or move is under way. It lives outside the panel, because a restore replaces the panel. */
const working = signal(false);

async function whileBusy(action: () => Promise<unknown>): Promise<void> {
  working.value = true;
  await session.attempt(action);
  working.value = false;
}

function KeptRow({ snapshot: { name, size, saved }, busy }: { snapshot: KeptSnapshot; busy: boolean }): VNode {
  const [deleting, setDeleting] = useState(false);
  useEffect(() => {
    const timer = deleting ? setTimeout(setDeleting, SECOND_PRESS_MS, false) : undefined;
    return () => clearTimeout(timer);
  }, [deleting]);
  return (
    <li class="card" aria-label={name}>
      <div class="about">
        <strong>{name}</strong>
        <div class="muted">
          {WHEN.format(saved)} · {formatCompact(size, "B")}
        </div>
      </div>
      <button disabled={busy} onClick={() => whileBusy(() => restoreKept(name))}>
        Restore
      </button>
      <button disabled={busy} onClick={() => whileBusy(async () => download(await copyOfSnapshot(name), name + EXTENSION))}>
        Download
      </button>
      <button disabled={busy} onClick={() => (deleting ? whileBusy(() => deleteSnapshot(name)) : setDeleting(true))}>
        {deleting ? "Delete for good" : "Delete"}
      </button>
    </li>
  );
}

function Snapshots({ vm }: Partial<PanelProps>): VNode {
  const busy = working.value || session.status.value === "loading";
  const halt = session.halt.value;
  const [name, setName] = useState("");
  const [consistent, setConsistent] = useState(false);
  const kept = usePolled(listSnapshots, [busy], INTERVAL_MS) ?? [];
  const live = busy || halt ? undefined : vm;
  const save = (event: Event): void => {
    event.preventDefault();
    if (!live) return;
    void whileBusy(async () => {
      await keepSnapshot(live, name.trim() || freeName(await listSnapshots()), { consistent });
      setName("");
      session.noteStored();
    });
  };
  return (
    <>
      <form class="row" onSubmit={save}>
        <input
          type="text"
          aria-label="Snapshot name"
          placeholder={freeName(kept)}
          maxLength={MAX_NAME_LENGTH}
          value={name}
          onInput={(event) => setName(event.currentTarget.value)}
        />
        <button class="primary" disabled={!live}>
          Save
        </button>
      </form>
      <label class="check">
        <input type="checkbox" checked={consistent} onChange={(event) => setConsistent(event.currentTarget.checked)} />
        Freeze the guest's file systems first
      </label>
      <div class="row">
        <button disabled={!live} onClick={() => whileBusy(() => moveToNewTab(live!))}>
          Move to a new tab
        </button>
        <FileButton disabled={busy} onFile={(file) => whileBusy(() => restoreFile(file, file.name))}>
          Restore a file…
        </FileButton>
      </div>
      <MoveView />
      {kept.length === 0 && <p class="muted">Snapshots that you save stay in this browser. You can also drop one on the page.</p>}
      <ul class="kept">
        {kept.map((snapshot) => (
          <KeptRow key={snapshot.name} snapshot={snapshot} busy={busy} />
        ))}
      </ul>
      {kept.length > 0 && <PersistenceNote />}
    </>
  );
}

export const panel: Panel = {
  id: "snapshots",
  title: "Snapshots",
  about: "Save, rewind and move",
  icon: "camera",
  order: 70,
  component: Snapshots,
  withoutMachine: () => <Snapshots />,
};
