// Persistent layers in a browser: files of the origin's private file system.

import { ConfigError, errorMessage } from "../base/errors.ts";
import { gather, scatter, totalLength } from "../disk/buffers.ts";
import type { LayerFile } from "../disk/byte-source.ts";
import { baseCopyOf, bootCopyOf, firstValidHeader, type Header, HEADER_SLOTS } from "../disk/layers/layer-format.ts";
import { CHUNK_SIZE } from "../disk/layers/layer.ts";
import { deleteOpfsStoreOf } from "./browser-held-file.ts";

export const FOLDER = "tabvisor-layers";
/** After a reload, the worker of the page before may hold its files for a moment longer. */
const LOCK_RETRIES = 20;
const LOCK_RETRY_MS = 100;
/** A guest's pages are gathered into calls of up to this size, because each call costs tens of microseconds. */
const STAGING_SIZE = 1024 * 1024;

export interface StoredLayer {
  name: string;
  bytes: number;
  /** It is missing if the file is damaged, or was written while it was being read. */
  header?: Header;
  /** Whether a built guest's files lie beside the layer, as they do beside a kept root. */
  hasGuestBeside: boolean;
}

/** The page's types lack this interface, and a worker's lack its `mode`. */
interface SyncHandle {
  getSize(): number;
  read(buffer: Uint8Array, options: { at: number }): number;
  write(buffer: Uint8Array, options: { at: number }): number;
  truncate(size: number): void;
  flush(): void;
  close(): void;
}

interface SyncFile {
  /** A browser that does not know `mode` locks out other readers too. */
  createSyncAccessHandle(options: { mode: "readwrite" | "read-only" }): Promise<SyncHandle>;
}

function isNamed(error: unknown, name: string): boolean {
  return error instanceof DOMException && error.name === name;
}

function reason(error: unknown): string {
  if (isNamed(error, "QuotaExceededError")) return "the browser's storage quota is full";
  if (isNamed(error, "NoModificationAllowedError")) return "it is in use by another disk, machine or tab";
  return isNamed(error, "NotFoundError") ? "there is no such layer" : errorMessage(error);
}

async function layerFolder(): Promise<FileSystemDirectoryHandle> {
  if (!navigator.storage?.getDirectory) throw new Error("this browser has no private file system");
  return (await navigator.storage.getDirectory()).getDirectoryHandle(FOLDER, { create: true });
}

/** A layer may have any name, but a file's name may not hold a slash or be all dots. */
function fileName(name: string): string {
  return `${encodeURIComponent(name)}.layer`;
}

async function whenUnlocked<Result>(action: () => Promise<Result>): Promise<Result> {
  for (let attempt = 0; ; attempt++) {
    try {
      return await action();
    } catch (error) {
      if (attempt === LOCK_RETRIES || !isNamed(error, "NoModificationAllowedError")) throw error;
      await new Promise((resolve) => setTimeout(resolve, LOCK_RETRY_MS));
    }
  }
}

class OpfsFile implements LayerFile {
  readonly name: string;
  size: number;
  readonly writable: boolean;
  readonly #handle: SyncHandle;
  readonly #staging = new Uint8Array(STAGING_SIZE);

  constructor(handle: SyncHandle, name: string, writable: boolean) {
    this.#handle = handle;
    this.name = name;
    this.size = handle.getSize();
    this.writable = writable;
  }

  read(offset: number, buffers: readonly Uint8Array[]): undefined {
    const length = totalLength(buffers);
    const staged = buffers.length > 1 && length <= STAGING_SIZE ? this.#staging.subarray(0, length) : undefined;
    for (const buffer of staged ? [staged] : buffers) {
      const read = this.#attempt("read", () => this.#handle.read(buffer, { at: offset }));
      if (read !== buffer.length) throw new Error(`the layer ${this.name} ends before byte ${offset + buffer.length}`);
      offset += read;
    }
    if (staged) scatter(staged, buffers);
  }

  write(offset: number, buffers: readonly Uint8Array[]): undefined {
    const length = totalLength(buffers);
    const staged = buffers.length > 1 && length <= STAGING_SIZE ? gather(buffers, this.#staging) : undefined;
    for (const buffer of staged ? [staged] : buffers) {
      const written = this.#attempt("write", () => this.#handle.write(buffer, { at: offset }));
      if (written !== buffer.length) throw new Error(`cannot write the layer ${this.name}: the browser's storage is full`);
      offset += written;
      this.size = Math.max(this.size, offset);
    }
  }

  truncate(size: number): undefined {
    this.#attempt("resize", () => this.#handle.truncate(size));
    this.size = size;
  }

  flush(): void {
    if (this.writable) this.#attempt("flush", () => this.#handle.flush());
  }

  close(): void {
    this.#handle.close();
  }

  #attempt<Result>(verb: string, action: () => Result): Result {
    try {
      return action();
    } catch (error) {
      throw new Error(`cannot ${verb} the layer ${this.name}: ${reason(error)}`, { cause: error });
    }
  }
}

/** Call this only in a worker. The browser itself gives a writer exclusive access. */
export async function openOpfsLayer(name: string, { writable }: { writable: boolean }): Promise<LayerFile> {
  try {
    const file = await (await layerFolder()).getFileHandle(fileName(name), { create: writable });
    const mode = writable ? "readwrite" : "read-only";
    const handle = await whenUnlocked(() => (file as unknown as SyncFile).createSyncAccessHandle({ mode }));
    return new OpfsFile(handle, name, writable);
  } catch (error) {
    throw new ConfigError(`cannot open the layer ${name}: ${reason(error)}`, { cause: error });
  }
}

function filesBeside(layer: string): string[] {
  return [baseCopyOf(layer), bootCopyOf(layer)];
}

async function storedFiles(): Promise<Map<string, File>> {
  const files = new Map<string, File>();
  for await (const [name, handle] of (await layerFolder()).entries()) {
    if (!(handle instanceof FileSystemFileHandle) || !name.endsWith(".layer")) continue;
    files.set(decodeURIComponent(name.slice(0, -".layer".length)), await handle.getFile());
  }
  return files;
}

async function readHeader(file: File, name: string): Promise<Header | undefined> {
  return firstValidHeader(new Uint8Array(await file.slice(0, HEADER_SLOTS * CHUNK_SIZE).arrayBuffer()), name);
}

/** The files beside a layer count as part of it. */
export async function listOpfsLayers(): Promise<StoredLayer[]> {
  const files = await storedFiles();
  const beside = [...files.keys()].flatMap(filesBeside);
  const describe = async ([name, file]: [string, File]): Promise<StoredLayer> => ({
    name,
    bytes: filesBeside(name).reduce((sum, other) => sum + (files.get(other)?.size ?? 0), file.size),
    header: await readHeader(file, name).catch(() => undefined),
    hasGuestBeside: filesBeside(name).some((other) => files.has(other)),
  });
  const layers = await Promise.all([...files].filter(([name]) => !beside.includes(name)).map(describe));
  return layers.sort((a, b) => a.name.localeCompare(b.name));
}

/** The content of the root images that lie beside kept roots. */
export async function listOpfsBaseImages(): Promise<Uint8Array[]> {
  const images = [...(await storedFiles())].filter(([name]) => name.endsWith(baseCopyOf("")));
  return Promise.all(images.map(async ([, file]) => new Uint8Array(await file.arrayBuffer())));
}

/** A layer that does not exist counts as deleted. */
export async function deleteOpfsLayer(name: string): Promise<void> {
  for (const file of [name, ...filesBeside(name)]) await deleteFile(file);
  await deleteOpfsStoreOf(name);
}

async function deleteFile(name: string): Promise<void> {
  try {
    const folder = await layerFolder();
    await whenUnlocked(() => folder.removeEntry(fileName(name)));
  } catch (error) {
    if (isNamed(error, "NotFoundError")) return;
    throw new ConfigError(`cannot delete the layer ${name}: ${reason(error)}`, { cause: error });
  }
}
