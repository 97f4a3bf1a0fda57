import { errorMessage, GuestError } from "../../../base/errors.ts";
import { Counters, type InspectNode } from "../../../base/inspect.ts";
import { logger } from "../../../base/log.ts";
import { KiB, MiB, PAGE_SIZE } from "../../../base/size.ts";
import { ascii, struct, u32 } from "../../../base/wire.ts";
import { toVolumeError, VolumeError } from "../../../volume/linux.ts";
import type { Volume } from "../../../volume/volume.ts";
import type { VirtioDevice } from "../../../virtio/mmio.ts";
import { ATTRIBUTE_OPERATIONS } from "./attribute-operations.ts";
import { FILE_OPERATIONS } from "./file-operations.ts";
import { NAME_OPERATIONS } from "./name-operations.ts";
import type { LeaseOptions } from "./leases.ts";
import { OPEN_OPERATIONS } from "./open-operations.ts";
import { DEVICE_ID, InitFlags, InitIn, InitOut, OLDEST_MINOR, Opcode, OutHeader, TAG_SIZE, VERSION } from "./protocol.ts";
import { type Operations, Request } from "./request.ts";
import { collectOrphans, type Orphans, restoreSession, saveSession } from "./saved-session.ts";
import { Session, type SessionOptions } from "./session.ts";

const log = logger("virtio-fs");

const MAX_TRANSFER = 1 * MiB;
const Config = struct("virtio-fs configuration", { tag: ascii(TAG_SIZE), requestQueues: u32 });
const NAMES = new Map<number, keyof typeof Opcode>(Object.entries(Opcode).map(([name, opcode]) => [opcode, name as keyof typeof Opcode]));
// oxfmt-ignore
const CHANGES = new Set<keyof typeof Opcode>([
  "SETATTR", "SYMLINK", "MKNOD", "MKDIR", "UNLINK", "RMDIR", "RENAME", "RENAME2", "LINK", "CREATE", "WRITE", "FALLOCATE",
  "SETXATTR", "REMOVEXATTR",
]);
const WANTED_FLAGS = Object.values(InitFlags).reduce((all, flag) => all | flag);

/** Serves a volume to a guest's FUSE driver. */
export class VirtioFs implements VirtioDevice {
  readonly id = DEVICE_ID;
  /** One queue is for FORGET, and the other for all other requests. */
  readonly queueCount = 2;
  readonly maxRequest = MAX_TRANSFER + 128 * KiB;
  readonly config: Uint8Array;
  readonly #reply = new Uint8Array(OutHeader.size + MAX_TRANSFER);
  readonly #requests = new Counters();
  readonly #errors = new Counters();
  readonly #tag: string;
  readonly #options: SessionOptions;
  #session: Session;
  /** Why data that the guest had written did not reach its file. It outlasts a reset, since the data stays lost. */
  #loss: unknown;
  #changedSinceSync = false;
  #orphans: Orphans = [];
  /** A saved mount whose files are yet to be opened again. */
  #unrestored: Uint8Array | undefined;

  readonly #operations: Operations = {
    ...NAME_OPERATIONS,
    ...ATTRIBUTE_OPERATIONS,
    ...OPEN_OPERATIONS,
    ...FILE_OPERATIONS,
    INIT: (request) => this.#initialize(request),
    SYNCFS: () => this.#sync(),
    DESTROY: () => this.reset(),
  };

  constructor(tag: string, volume: Volume, { now = () => performance.now(), hasDirectoryTimes = true }: Partial<LeaseOptions> = {}) {
    this.#tag = tag;
    this.#options = { now, hasDirectoryTimes, onLoss: (error) => (this.#loss ??= error) };
    this.config = Config.encode({ tag, requestQueues: 1 });
    this.#session = new Session(volume, this.#options);
  }

  async handle(bytes: Uint8Array, room: number): Promise<Uint8Array> {
    const request = new Request(bytes, this.#reply.subarray(OutHeader.size, Math.max(room, OutHeader.size)));
    const name = NAMES.get(request.opcode);
    this.#requests.increment(name ?? "unsupported");
    let [length, error] = [OutHeader.size, 0];
    try {
      const operation = name && this.#operations[name];
      if (!operation) throw new VolumeError("ENOSYS");
      if (this.#unrestored) await this.#restoreNow(this.#unrestored);
      const body = (await operation(request, this.#session)) ?? new Uint8Array();
      this.#changedSinceSync ||= CHANGES.has(name);
      if (body.length > request.space.length) throw new GuestError(`the reply to ${name} does not fit its buffers`);
      if (body.buffer !== this.#reply.buffer) request.space.set(body);
      length += body.length;
    } catch (thrown) {
      const failure = thrown instanceof GuestError ? new VolumeError("EINVAL") : toVolumeError(thrown);
      if (thrown instanceof GuestError || failure.code === "EIO") log.warn(`${name}: ${(thrown as Error).message}`);
      this.#errors.increment(failure.code);
      error = -failure.errno;
    }
    OutHeader.write(this.#reply, { length, error, unique: request.unique });
    // FORGET has no reply, and no buffer for one.
    return this.#reply.subarray(0, room === 0 ? 0 : length);
  }

  async reset(): Promise<void> {
    const ended = this.#session;
    this.#unrestored = undefined;
    this.#session = new Session(ended.volume, this.#options);
    await ended.close();
  }

  /** Makes all that was written outlast a power cut. Rejects if any of it has not reached its file, now or earlier. */
  async flush(): Promise<void> {
    await this.#sync().catch(() => undefined);
    if (this.#loss === undefined) return;
    throw new Error(`data written to the share "${this.#tag}" did not reach its file: ${errorMessage(this.#loss)}`, { cause: this.#loss });
  }

  /** Reads what `save` will need. No request may be under way. */
  async prepareToSave(): Promise<void> {
    this.#orphans = await collectOrphans(this.#session);
  }

  save(): Uint8Array {
    return this.#unrestored ?? saveSession(this.#session, this.#orphans);
  }

  saved(): void {
    this.#orphans = [];
  }

  async restore(state: Uint8Array): Promise<void> {
    this.#session = await restoreSession(this.#session.volume, state, this.#options);
  }

  /** Keeps saved state until the first request, for a volume that cannot be used yet. */
  restoreWhenUsed(state: Uint8Array): void {
    this.#unrestored = state.slice();
  }

  get requests(): number {
    return this.#requests.total;
  }

  inspect(): InspectNode {
    const { nodes, handles } = this.#session;
    return { knownFiles: nodes.size, openFiles: handles.size, requests: this.#requests, errors: this.#errors };
  }

  /** Linux's `sync` reports no error, so the machine's owner has to hear of one, unless the guest had nothing to lose. */
  async #sync(): Promise<void> {
    const { volume } = this.#session;
    const hadChanged = this.#changedSinceSync;
    this.#changedSinceSync = false;
    if (volume.readOnly) return;
    await volume.sync().catch((error: unknown) => {
      if (hadChanged) this.#loss ??= error;
      throw error;
    });
  }

  async #restoreNow(state: Uint8Array): Promise<void> {
    // While the volume is out of reach, its files must not be taken for gone.
    await this.#session.volume.lstat([]);
    await this.restore(state);
    this.#unrestored = undefined;
  }

  async #initialize(request: Request): Promise<Uint8Array> {
    const { major, minor, maxReadahead, flags } = request.take(InitIn);
    if (major !== VERSION.major || minor < OLDEST_MINOR) throw new VolumeError("EPROTO");
    await this.reset();
    return InitOut.encode({
      major,
      minor: Math.min(minor, VERSION.minor),
      maxReadahead,
      flags: flags & WANTED_FLAGS,
      maxWrite: MAX_TRANSFER,
      maxPages: MAX_TRANSFER / PAGE_SIZE,
      timeGranularity: 1,
    });
  }
}
