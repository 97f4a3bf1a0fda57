// The interfaces of what differs between Node and a browser. Import "#host", "#thread" or "#worker-host", and package.json picks the file.
// Workers have their own because a bundler cannot follow a worker that refers to itself.
import type { DiskHost, OpenFile } from "../disk/byte-source.ts";
import type { ImageSink } from "../disk/convert/writer.ts";
import type { CompilerCare } from "../hv/worker/jit-host.ts";
import type { Endpoint } from "../net/endpoint.ts";
import type { Policy } from "../net/policy.ts";
import type { Listening, MessageSocket, Uplink } from "../net/uplink.ts";

export type WorkerKind = "vmm" | "vp" | "pager" | "paravisor" | "unpacker";

export interface WorkerHandle {
  terminate(): Promise<void>;
}

/** The host, as the thread that owns a machine uses it. */
export interface Host {
  /** A sentence for each thing that a machine needs and this host lacks. */
  missingFeatures(): string[];
  /** Starts a worker and hands it `port`. `onDeath` is not called after `terminate`. `module` replaces its own entry. */
  startWorker(kind: WorkerKind, port: MessagePort, onDeath: (error: Error) => void, module?: string): WorkerHandle;
  /** Keeps a port or a timer from holding Node's process open. Workers never hold it open. */
  unref(handle: MessagePort | ReturnType<typeof setTimeout>): void;
  openFile: OpenFile;
  /** Reads a pipe, which can be done only once. Returns undefined if the location is not a pipe. */
  readPipe?(location: string, signal: AbortSignal): AsyncIterable<Uint8Array> | undefined;
  /** The location of the processor's WebAssembly module. */
  cpuLocation(): string;
  /** The location of one of a built guest's files. With its hash, a host can keep the file for good. */
  guestLocation(guest: string, file: string, sha256?: string): string;
  /** The folder of a built guest's files, on a host that has paths. */
  guestFolder?(guest: string): string;
  /** Builds a guest that has not been built yet, on a host that can. A kept root that exists has its own build, and needs none. */
  provideGuest?(guest: string, options: { keep?: string; signal?: AbortSignal }): Promise<void>;
}

/** A path in Node, and a handle in a browser. */
export type ImageTarget = string | FileSystemFileHandle;

/** A small file that has one writer, and is only ever replaced whole. */
export interface HeldFile {
  readonly name: string;
  /** The file's content when it was opened. */
  readonly content: Uint8Array;
  /** A failure or a crash leaves the old content. */
  replace(bytes: Uint8Array): Promise<void>;
  /** Throws if a `replace` has ever failed, or if someone else has deleted the file. So does `close`. */
  checkKept(): void;
  /** Takes all rights to the file from other users. */
  makePrivate?(): void;
  close(): Promise<void>;
}

/** An output that has its name from the start, so that it can be read while it grows. */
export interface LogFile {
  /** Writes the bytes and then `ending`, which the next call writes over. If it throws, the file is as it was. */
  append(bytes: Uint8Array, ending?: Uint8Array): void;
  close(): Promise<void>;
}

export interface OutputOptions {
  /** If true, whoever may read every file that this thread has read may read the output. Otherwise only its owner may. */
  asSources?: boolean;
}

/**
 * Keeps the files of this thread's machine or command safe on a host that has paths. A file that is open for reading is never
 * overwritten in any case. A refusal is a `ConfigError`.
 */
export interface FileGuard {
  /** These files, the files in these folders, and every file that is opened from now on may not be overwritten. */
  declareInputs(paths: readonly string[]): void;
  /** These files are no longer inputs. */
  forgetFiles(names: readonly string[]): void;
  /** A guest can write to these folders, so no symlink may lead out of them. */
  distrustFolders(paths: readonly string[]): void;
  /** Refuses a path that leaves such a folder by a symlink. */
  checkPath(path: string): void;
  /** Refuses what `writeImage` would refuse now. */
  checkOutput(path: string): Promise<void>;
  /** Refuses two outputs that are the same file. */
  checkDistinct(paths: readonly string[]): void;
  /** Replaces the file with an empty one, under the rules of `writeImage`. */
  createLog(path: string): Promise<LogFile>;
  /** Deletes what `writeImage` has not finished, for a thread that is about to be ended. */
  abandonOutputs(): void;
}

/** Finds where the UEFI variables of a layer or an image are kept. Both methods take its name, and give a name for `holdFile`. */
export interface NvramPlaces {
  /** Returns the store that the layer or image has, if any. */
  find(owner: string): Promise<{ name: string; content: Uint8Array } | undefined>;
  /** The store that a machine can write. It need not exist yet. */
  choose(owner: string): Promise<string>;
}

/** A file that is read when it is needed. */
export interface StoredFile {
  readonly length: number;
  /** Gives fewer bytes than `count` only at the file's end. The result may be a view, which the caller must not change. */
  read(offset?: number, count?: number): Promise<Uint8Array>;
}

/** A folder on this computer. Paths are relative to it, and follow symlinks. */
export interface LocalFolder {
  file(path: string): StoredFile | undefined;
  /** The names in a folder. There are none if the path is not a folder. */
  names(path: string): string[];
  /** The wanted files at or under `path`, which is relative to `base`, as their paths are. */
  walk(base: string, path: string, isWanted: (path: string) => boolean): Iterable<[path: string, file: StoredFile]>;
}

export interface LocalFiles {
  /** Returns undefined if the path is a file's. If nothing is there, that is a `ConfigError`. */
  openFolder(path: string): LocalFolder | undefined;
  /** The file for `key` in the user's cache. If it is missing, the parts that `make` gives are written there first. */
  cached(kind: string, key: string, make: () => Promise<Uint8Array[]>): Promise<StoredFile>;
}

/** A TCP connection. Its strings have one character for each byte. */
export interface Connection {
  readonly input: AsyncIterable<string>;
  /** Does nothing once the connection has ended. */
  write(this: void, text: string): void;
  close(): void;
}

export interface Listener {
  readonly port: number;
  /** Also ends the connections, once what was written to them has been sent. */
  close(): void;
}

/** Receives a datagram for a published port. `caller` names its sender. */
export type OnCaller = (caller: string, bytes: Uint8Array, reply: (bytes: Uint8Array) => void) => void;

/** What a machine's NICs use. Only Node has sockets, and only a browser has the way out `fetch`. */
export interface HostNetwork {
  openNat?(policy: Policy): Uplink;
  openFetch?(policy: Policy, onForbidden: (message: string) => void): Uplink;
  openWebSocket(url: string): Promise<MessageSocket>;
  /** `accept` connects each client to the guest. If it rejects, the client is reset. */
  listenTcp?(this: void, address: string, port: number, accept: (client: Endpoint) => Promise<Endpoint>): Promise<Listening>;
  listenUdp?(this: void, address: string, port: number, onDatagram: OnCaller): Promise<Listening>;
}

/** The little that every worker needs of the host. It is apart from the rest so that a processor's worker loads quickly. */
export interface ThreadHost {
  /** How many threads the host can run at once. */
  cores: number;
  compiler: CompilerCare;
  /** The port that `startWorker` was given. Ask for it before the worker's first `await`. */
  port(): Promise<MessagePort>;
}

/** The host's files and network, as a machine's workers use them. */
export interface WorkerHost extends DiskHost {
  guard?: FileGuard;
  localFiles?: LocalFiles;
  /** Returns the absolute path, if `location` is a path on this computer and something is there. */
  wholePath(location: string): string | undefined;
  /**
   * A proof, which only this user can make, that the snapshot at `place` may have this access to a path. Without a place, it holds
   * only in this process. A browser has no such method, because a snapshot can reach nothing there but the site's own storage.
   */
  grant?(place: string | undefined, access: string, path: string): string | undefined;
  /** Replaces the file with what `produce` writes, or leaves it as it was if that fails. */
  writeImage(target: ImageTarget, produce: (sink: ImageSink) => Promise<void>, options?: OutputOptions): Promise<void>;
  /** Makes the file if it is missing, and reads up to `maxSize` bytes of it. A path in Node, and a name in a browser. */
  holdFile(name: string, maxSize: number): Promise<HeldFile>;
  nvramPlaces: NvramPlaces;
  network(): Promise<HostNetwork>;
  /** Listens at a TCP port of 127.0.0.1, or at a free one for 0. A browser has no such method. */
  listen?(port: number, onConnection: (connection: Connection) => void): Promise<Listener>;
}
