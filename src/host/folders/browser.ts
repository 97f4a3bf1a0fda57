import { ConfigError, errorMessage } from "../../base/errors.ts";
import { DeferredStore } from "../../volume/deferred-store.ts";
import type { Records } from "../../volume/handles/catalog.ts";
import { HandleStore } from "../../volume/handles/store.ts";
import { VolumeError } from "../../volume/linux.ts";
import type { Store } from "../../volume/store.ts";
import type { OpenFolder } from "./folders.ts";

const DATABASE = "tabvisor-volumes";
/** `folders` has the handle of each picked folder, under its id. `records` is keyed by [id, record]. */
const TABLES = ["folders", "records"] as const;
/** A page that reloads may still hold the lock. */
const LOCK_WAIT_MS = 2000;
/** A restored machine waits longer, because the machine that it replaces holds the lock until it has stopped. */
const TAKE_OVER_WAIT_MS = 15_000;

function resultOf<Result>(request: IDBRequest<Result>): Promise<Result> {
  return new Promise((resolve, reject) => {
    request.onsuccess = () => resolve(request.result);
    request.onerror = () => reject(request.error);
  });
}

function openDatabase(): Promise<IDBDatabase> {
  const request = indexedDB.open(DATABASE, 1);
  request.onupgradeneeded = () => TABLES.forEach((table) => request.result.createObjectStore(table));
  return resultOf(request);
}

async function readTable(database: IDBDatabase, name: string, range?: IDBKeyRange): Promise<[IDBValidKey, unknown][]> {
  const table = database.transaction(name).objectStore(name);
  const [keys, values] = await Promise.all([resultOf(table.getAllKeys(range)), resultOf(table.getAll(range))]);
  return keys.map((key, index) => [key, values[index]]);
}

function writeTable(database: IDBDatabase, name: string, changes: Iterable<[IDBValidKey, unknown]>): Promise<void> {
  const transaction = database.transaction(name, "readwrite");
  const table = transaction.objectStore(name);
  for (const [key, value] of changes) {
    if (value === undefined) table.delete(key);
    else table.put(value, key);
  }
  return new Promise((resolve, reject) => {
    transaction.oncomplete = () => resolve();
    transaction.onabort = () => reject(transaction.error);
  });
}

/** A picked folder has no path, so it is known by comparing handles. */
async function identify(database: IDBDatabase, folder: FileSystemDirectoryHandle): Promise<string> {
  const inOpfs = await navigator.storage
    .getDirectory()
    .then((root) => root.resolve(folder))
    .catch(() => null);
  if (inOpfs) return `opfs:${inOpfs.join("/")}`;
  for (const [id, known] of await readTable(database, "folders")) {
    if (await folder.isSameEntry(known as FileSystemHandle)) return String(id);
  }
  const id = crypto.randomUUID();
  await writeTable(database, "folders", [[id, folder]]);
  return id;
}

/** Resolves with a function that unlocks. */
function lock(id: string, waitMs: number): Promise<() => void> {
  return new Promise((resolve, reject) => {
    navigator.locks
      .request(`${DATABASE} ${id}`, { signal: AbortSignal.timeout(waitMs) }, () => new Promise<void>(resolve))
      .catch(() => reject(new VolumeError("EBUSY", "another volume or tab is using the folder")));
  });
}

async function openRecords(folder: FileSystemDirectoryHandle, waitMs: number): Promise<Records> {
  const database = await openDatabase();
  const id = await identify(database, folder);
  const unlock = await lock(id, waitMs).catch((error: unknown) => {
    database.close();
    throw error;
  });
  return {
    async load() {
      const rows = await readTable(database, "records", IDBKeyRange.bound([id], [id, []]));
      return new Map(rows.map(([key, record]) => [(key as string[])[1]!, record]));
    },
    save: (changes) =>
      writeTable(
        database,
        "records",
        [...changes].map(([key, record]) => [[id, key], record]),
      ),
    close() {
      database.close();
      unlock();
    },
  };
}

async function opfsFolder(source: string): Promise<FileSystemDirectoryHandle> {
  const name = /^opfs:(.+)$/s.exec(source)?.[1];
  if (!name) throw new Error("a browser can open mem:, opfs:NAME or a directory handle");
  return (await navigator.storage.getDirectory()).getDirectoryHandle(name, { create: true });
}

export const openFolder: OpenFolder = async (source, defaults, takeOver) => {
  const isOpfs = typeof source === "string";
  try {
    const folder = isOpfs ? await opfsFolder(source) : source;
    const open = async (waitMs: number): Promise<Store> => {
      const records = await openRecords(folder, waitMs);
      return HandleStore.open(folder, records, defaults, isOpfs ? () => navigator.storage.estimate() : undefined).catch(
        (error: unknown) => {
          records.close();
          throw error;
        },
      );
    };
    return takeOver ? new DeferredStore(() => open(TAKE_OVER_WAIT_MS)) : await open(LOCK_WAIT_MS);
  } catch (error) {
    throw new ConfigError(`cannot open ${isOpfs ? source : source.name}: ${errorMessage(error)}`, { cause: error });
  }
};
