// A picked folder as the least able browser gives it: no move, no synchronous access, and handles that go by path.
import type { Records } from "../handles/catalog.ts";

interface FakeFile {
  bytes: Uint8Array;
  lastModified: number;
}
type FakeFolder = Map<string, FakeFile | FakeFolder>;

const fail = (name: string): never => {
  throw new DOMException(name, name);
};

export class FakeDisk {
  readonly top: FakeFolder = new Map();
  readonly records = new Map<string, unknown>();
  maxFileSize = Infinity;
  #clock = 1_700_000_000_000;

  file(text: string): FakeFile {
    return { bytes: new TextEncoder().encode(text), lastModified: this.#clock++ };
  }

  openRecords(): Records {
    return {
      load: async () => structuredClone(this.records),
      save: async (changes) => {
        for (const [key, value] of structuredClone(changes)) this.records[value ? "set" : "delete"](key, value);
      },
      close() {},
    };
  }

  folder(path: string[] = []) {
    const child =
      (kind: string) =>
      async (name: string, { create = false } = {}) => {
        const entries = this.#at(path, "directory");
        if (name.includes("\\") || !name.isWellFormed()) throw new TypeError("Name is not allowed.");
        if (create && !entries.has(name)) entries.set(name, kind === "file" ? this.file("") : new Map());
        if (!entries.has(name)) fail("NotFoundError");
        const handle = this.#handle([...path, name], entries.get(name));
        return handle.kind === kind ? handle : fail("TypeMismatchError");
      };
    return {
      kind: "directory",
      name: path.at(-1) ?? "top",
      getFileHandle: child("file"),
      getDirectoryHandle: child("directory"),
      values: () => [...this.#at(path, "directory")].map(([name, entry]) => this.#handle([...path, name], entry)),
      removeEntry: async (name: string) => {
        const entries = this.#at(path, "directory");
        if (entries.get(name)?.size > 0) fail("InvalidModificationError");
        if (!entries.delete(name)) fail("NotFoundError");
      },
    };
  }

  #at(path: string[], kind: string) {
    const entry = path.reduce((folder, name) => folder?.get?.(name), this.top);
    return entry && entry instanceof Map === (kind === "directory") ? entry : fail("NotFoundError");
  }

  #handle(path: string[], entry: unknown) {
    if (entry instanceof Map) return this.folder(path);
    return {
      kind: "file",
      name: path.at(-1),
      getFile: async () => {
        const { bytes, lastModified } = this.#at(path, "file");
        return new File([bytes], "", { lastModified });
      },
      createWritable: async ({ keepExistingData = false } = {}) => this.#writable(path, keepExistingData),
    };
  }

  #writable(path: string[], keepExistingData: boolean) {
    let draft = this.#at(path, "file").bytes.slice(0, keepExistingData ? undefined : 0);
    const truncate = async (size: number) => {
      if (size > this.maxFileSize) fail("QuotaExceededError");
      const old = draft.subarray(0, size);
      (draft = new Uint8Array(size)).set(old);
    };
    const write = async ({ position, data }) => {
      await truncate(Math.max(draft.length, position + data.length));
      draft.set(data, position);
    };
    const stream = new WritableStream({
      write: (data) => write({ position: draft.length, data }),
      close: () => void Object.assign(this.#at(path, "file"), { bytes: draft, lastModified: this.#clock++ }),
    });
    return Object.assign(stream, { write, truncate });
  }
}
