import { ConfigError, errorMessage } from "../base/errors.ts";
import { nvramStoreOf } from "../disk/layers/layer-format.ts";
import type { HeldFile, NvramPlaces } from "./host.ts";

export const FOLDER = "tabvisor-nvram";
/** After a reload, the worker of the page before may hold its lock for a moment longer. */
const LOCK_WAIT_MS = 3000;

/** Takes a lock, and resolves to a function that frees it. The browser also frees it when this worker or page ends. */
function lock(name: string): Promise<() => Promise<void>> {
  return new Promise((resolve, reject) => {
    const ended = navigator.locks.request(`${FOLDER}/${name}`, { signal: AbortSignal.timeout(LOCK_WAIT_MS) }, () => {
      return new Promise<void>((free) => resolve(async () => void (free(), await ended)));
    });
    ended.catch(() => reject(new Error("it is in use by another machine or tab")));
  });
}

async function storeFolder(): Promise<FileSystemDirectoryHandle> {
  return (await navigator.storage.getDirectory()).getDirectoryHandle(FOLDER, { create: true });
}

function fileName(name: string): string {
  return `${encodeURIComponent(name)}.nvram`;
}

function ignoreMissing(error: unknown): undefined {
  if (!(error instanceof DOMException && error.name === "NotFoundError")) throw error;
}

/** A file of the origin's private file system. The browser writes to a copy, and puts that in place as it is closed. */
export async function holdOpfsFile(name: string, maxSize: number): Promise<HeldFile> {
  let close: (() => Promise<void>) | undefined;
  try {
    if (!navigator.storage?.getDirectory) throw new Error("this browser has no private file system");
    close = await lock(name);
    const file = await (await storeFolder()).getFileHandle(fileName(name), { create: true });
    const content = new Uint8Array(await (await file.getFile()).slice(0, maxSize).arrayBuffer());
    let loss: Error | undefined;
    const replace = async (bytes: Uint8Array): Promise<void> => {
      try {
        await new Blob([new Uint8Array(bytes)]).stream().pipeTo(await file.createWritable());
      } catch (error) {
        const failure = new Error(`cannot write ${name}: ${errorMessage(error)}`, { cause: error });
        loss ??= failure;
        throw failure;
      }
    };
    const checkKept = (): void => {
      if (loss) throw loss;
    };
    const unlock = close;
    return { name, content, replace, checkKept, close: () => unlock().then(checkKept) };
  } catch (error) {
    await close?.();
    throw new ConfigError(`cannot open ${name} for writing: ${errorMessage(error)}`, { cause: error });
  }
}

/** A browser never writes an image, so only layers have stores. */
export const opfsNvramPlaces: NvramPlaces = {
  async find(owner) {
    const name = nvramStoreOf(owner);
    const file = await (await storeFolder()).getFileHandle(fileName(name)).catch(ignoreMissing);
    return file && { name, content: new Uint8Array(await (await file.getFile()).arrayBuffer()) };
  },
  choose: async (owner) => nvramStoreOf(owner),
};

/** Deletes the UEFI variables of a layer, if it has any. */
export async function deleteOpfsStoreOf(layer: string): Promise<void> {
  await (await storeFolder()).removeEntry(fileName(nvramStoreOf(layer))).catch(ignoreMissing);
}
