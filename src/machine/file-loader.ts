import { host } from "#host";
import { ConfigError, errorMessage } from "../base/errors.ts";
import { formatSize, GiB, MiB } from "../base/size.ts";
import { withoutSecrets } from "../base/url.ts";
import { concatBytes } from "../base/wire.ts";
import { fetchReason, fetchWhenReady } from "../disk/http/request.ts";
import { type FileInput, locateFile } from "../disk/input.ts";
import type { OwnerSettings } from "../config/options.ts";
import type { ImageFile } from "../disk/spec.ts";

/** A kernel and an initrd must also fit in the guest's memory, which the loader checks. */
const MAX_FILE_SIZE = 1 * GiB;
/** Progress is reported in steps of this size, since a page draws itself for each. */
const PROGRESS_STEP = MiB / 2;

export type Bytes = Uint8Array<ArrayBuffer>;

/** Bundlers turn small files into data: URLs. */
export function isFetched(location: string): boolean {
  return /^(https?:\/\/|blob:|data:)/i.test(location);
}

function checkSize(name: string, size: number): void {
  if (size > MAX_FILE_SIZE) throw new ConfigError(`${withoutSecrets(name)} is larger than the limit, ${formatSize(MAX_FILE_SIZE)}`);
}

/** Reads whole files, and reports their progress as one sum. */
export class FileLoader {
  #loaded = 0;
  #total = 0;
  readonly #config: Partial<Pick<OwnerSettings, "onProgress">>;
  readonly #signal: AbortSignal;

  constructor(config: Partial<Pick<OwnerSettings, "onProgress">> = {}, signal = new AbortController().signal) {
    this.#config = config;
    this.#signal = signal;
  }

  /** Reads a whole file into a private copy. If the caller gives the `expected` size, progress need not wait for the server's headers. */
  async read(file: ImageFile, expected = 0): Promise<Bytes> {
    if (typeof file !== "string") {
      checkSize("a file", file instanceof Blob ? file.size : file.length);
      return new Uint8Array(file instanceof Blob ? await file.arrayBuffer() : file);
    }
    if (isFetched(file)) {
      return this.#download(file, expected).catch((error: unknown) => {
        throw error instanceof ConfigError ? error : new ConfigError(`cannot load ${withoutSecrets(file)}: ${fetchReason(error)}`);
      });
    }
    const pipe = host.readPipe?.(file, this.#signal);
    if (pipe) return this.#drain(file, pipe);
    const source = await host.openFile(file, { writable: false, unlocked: true });
    try {
      checkSize(file, source.size);
      const bytes = new Uint8Array(source.size);
      await source.read(0, [bytes]);
      this.#total += bytes.length;
      this.report("loading", bytes.length);
      return bytes;
    } finally {
      await source.close();
    }
  }

  report(stage: "loading" | "starting", arrived = 0): void {
    this.#signal.throwIfAborted();
    this.#loaded += arrived;
    // The total grows if need be, because a compressed reply gives more bytes than its Content-Length says.
    this.#config.onProgress?.({ stage, loaded: this.#loaded, total: Math.max(this.#total, this.#loaded) });
  }

  async #drain(name: string, pipe: AsyncIterable<Uint8Array>): Promise<Bytes> {
    const chunks: Uint8Array[] = [];
    let size = 0;
    for await (const chunk of pipe) {
      checkSize(name, (size += chunk.length));
      chunks.push(chunk);
    }
    this.#total += size;
    this.report("loading", size);
    return concatBytes(chunks) as Bytes;
  }

  async #download(url: string, expected: number): Promise<Bytes> {
    this.#total += expected;
    const response = await fetchWhenReady(url, this.#signal);
    const announced = Number(response.headers.get("Content-Length")) || 0;
    checkSize(url, announced);
    if (expected === 0) this.#total += announced;
    const reader = (response.body ?? new Blob().stream()).getReader();
    let bytes = new Uint8Array(Math.min(expected || announced, MAX_FILE_SIZE));
    let [size, reported] = [0, 0];
    for (let next = await reader.read(); !next.done; next = await reader.read()) {
      const end = size + next.value.length;
      checkSize(url, end);
      if (end > bytes.length) bytes = concatBytes([bytes, new Uint8Array(end)]) as Bytes;
      bytes.set(next.value, size);
      size = end;
      if (size - reported < PROGRESS_STEP) continue;
      this.report("loading", size - reported);
      reported = size;
    }
    this.report("loading", size - reported);
    return size === bytes.length ? bytes : bytes.slice(0, size);
  }
}

/** Reads a file as a machine would, for a tool that needs no machine. */
export function readWholeFile(file: FileInput): Promise<Bytes> {
  return new FileLoader().read(locateFile(file));
}

/** Reads a file that the default guest's builder has put beside that guest, such as the Microsoft template. */
export function readBuiltFile(name: string): Promise<Bytes> {
  return readWholeFile(host.guestLocation("default", name)).catch((error: unknown) => {
    throw new ConfigError(`${name} needs building with "npx tabvisor guest build default": ${errorMessage(error)}`, { cause: error });
  });
}
