// The buttons that give the machine another share. A share is a device that a guest finds only while it boots, so they restart the machine.
import type { VNode } from "preact";
import { checkShares, type ShareOptions } from "../../src/devices/shares/options.ts";
import { session } from "../session.ts";
import { transfers } from "./transfers.ts";

declare global {
  interface Window {
    showDirectoryPicker?(options: { mode: "readwrite" }): Promise<FileSystemDirectoryHandle>;
  }
}

const BROWSER_STORAGE = "opfs:share";

/** Puts `source` in place of the share with this tag. The machine keeps its other shares. */
async function restartWith(source: ShareOptions["source"], name: string, tag: string): Promise<void> {
  const config = session.config.value;
  const present = checkShares(config.shares ?? []);
  const shares = present.length > 0 ? present.map((share) => (share.tag === tag ? { source, tag } : share)) : [{ source, tag }];
  const note = `The machine restarts, and its guest then finds ${name} at /mnt/${tag}.`;
  await session.replace({ ...config, shares }, { title: `Share ${name}`, action: "Restart", note });
}

async function shareFolder(tag: string): Promise<void> {
  const folder = await window.showDirectoryPicker!({ mode: "readwrite" }).catch((error: Error) => {
    if (error.name === "AbortError") return undefined;
    throw new Error(`the browser did not let the page have the folder: ${error.message}`, { cause: error });
  });
  if (folder) await restartWith(folder, `the folder "${folder.name}"`, tag);
}

export function ShareButtons({ tag }: { tag: string }): VNode {
  const hasStorage = checkShares(session.config.value.shares ?? []).some(({ source }) => source === BROWSER_STORAGE);
  // A restart would cut a copy short.
  const busy = transfers.current.value !== undefined;
  return (
    <div class="buttons">
      {window.showDirectoryPicker && (
        <button disabled={busy} onClick={() => session.attempt(() => shareFolder(tag))}>
          Share a folder of this computer
        </button>
      )}
      {!hasStorage && (
        <button disabled={busy} onClick={() => session.attempt(() => restartWith(BROWSER_STORAGE, "the browser's storage", tag))}>
          Share the browser's storage
        </button>
      )}
    </div>
  );
}
