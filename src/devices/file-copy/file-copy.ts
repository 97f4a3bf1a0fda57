import { ConfigError } from "../../base/errors.ts";
import { hex, type InspectNode } from "../../base/inspect.ts";
import { decodeState, encodeState } from "../../base/saved-state.ts";
import type { Bus } from "../../vmbus/device.ts";
import type { Device, MachineControls } from "../device.ts";
import { MessageType, Status } from "../integration/protocol.ts";
import { PATIENCE_SECONDS, Service } from "../integration/service.ts";
import { TICK_SECONDS, Ticker } from "../integration/ticker.ts";
import { describeRequest, Operation, PATH_UNITS, PIECE_SIZE, Request, Start, StartFlags, Write } from "./protocol.ts";
import { FileCopyStateSchema } from "./state_pb.ts";

const NEEDS = "hv_fcopy_daemon or hv_fcopy_uio_daemon, and the driver for that";
/** The daemons keep a name, and a folder, in as many bytes of UTF-8 as its field has units. */
const MAX_PATH_BYTES = PATH_UNITS - 2;
/** How long after the driver's arrival a refusal may still mean that its daemon has not started. */
const STARTING_SECONDS = PATIENCE_SECONDS / 3;
const REFUSALS: Readonly<Record<number, string>> = { [Status.ALREADY_EXISTS]: "the file exists", [Status.DISK_FULL]: "the disk is full" };

export interface CopyRequest {
  /** An absolute path. */
  path: string;
  size: number;
  overwrite: boolean;
}

/** Gives the bytes of a file from `offset` on, at least one and as many as is convenient. */
export type ReadPart = (offset: number) => Promise<Uint8Array>;

/**
 * Sends files to the guest's daemon, one at a time. The channel is offered only at the first copy, because Linux 6.12 sets 47 MiB aside as
 * soon as it sees it.
 */
export class FileCopy implements Device {
  readonly service = new Service({
    name: "file copy",
    classId: "34d14be3-dee4-41c8-9ae7-6b174977c192",
    // hv_fcopy_uio_daemon looks for the device by this ID.
    instanceId: "eb765408-105f-49b6-b4aa-c123b64d17d4",
    messageType: MessageType.FILE_COPY,
    versions: [{ major: 1, minor: 1 }],
    needs: NEEDS,
    describe: describeRequest,
  });
  readonly #bus: Pick<Bus, "offer">;
  readonly #machine: Pick<MachineControls, "checkAlive">;
  readonly #ticker = new Ticker((seconds) => this.#elapse(seconds));
  readonly #counts = { files: 0, bytes: 0 };
  #isOffered = false;
  /** Whether the guest may have a file open. */
  #isCopying = false;
  /** Counts the drivers and the boots, so that a copy notices when its daemon has gone. */
  #epoch = 0;
  /** For how long a refusal may yet mean that the daemon has not started. */
  #startingSeconds = 0;
  #lastTurn: Promise<unknown> = Promise.resolve();

  constructor(bus: Pick<Bus, "offer">, machine: Pick<MachineControls, "checkAlive">) {
    this.#bus = bus;
    this.#machine = machine;
    this.service.onConnect = () => {
      this.#epoch++;
      this.#startingSeconds = STARTING_SECONDS;
    };
  }

  copy(request: CopyRequest, read: ReadPart): Promise<void> {
    const turn = this.#lastTurn.then(() => this.#copy(request, read));
    this.#lastTurn = turn.catch(() => undefined);
    return turn;
  }

  setRunning(running: boolean): void {
    this.#ticker.setRunning(running);
  }

  reset(): void {
    this.#epoch++;
    this.#isCopying = false;
    this.service.cancel("the guest ended or restarted before it answered");
  }

  flush(): void {
    this.reset();
  }

  close(): void {
    this.setRunning(false);
  }

  save(): Uint8Array {
    return encodeState(FileCopyStateSchema, { offered: this.#isOffered, copying: this.#isCopying });
  }

  restore(state: Uint8Array): void {
    const { offered, copying } = decodeState(FileCopyStateSchema, state);
    if (offered) this.#offer();
    this.#isCopying = offered && copying;
    this.#lastTurn = this.#cancel();
  }

  inspect() {
    return { ...this.service.inspect(), offered: this.#isOffered, ...this.#counts } satisfies InspectNode;
  }

  #offer(): void {
    if (!this.#isOffered) this.#bus.offer(this.service);
    this.#isOffered = true;
  }

  async #copy(request: CopyRequest, read: ReadPart): Promise<void> {
    const { path, size } = request;
    await this.#start(request);
    const epoch = this.#epoch;
    const ask = async (body: Uint8Array): Promise<void> => {
      if (epoch !== this.#epoch) throw new Error("the guest ended or restarted its file copy service during the copy");
      const { status } = await this.service.request(body);
      if (status !== Status.OK) throw refusal(path, status);
    };
    try {
      for (let offset = 0; offset < size;) {
        const part = await read(offset);
        for (let at = 0; at < part.length; at += PIECE_SIZE) {
          const data = part.subarray(at, at + PIECE_SIZE);
          await ask(Write.encode({ operation: Operation.WRITE, offset: offset + at, length: data.length, data }));
          this.#counts.bytes += data.length;
        }
        offset += part.length;
      }
      // A snapshot from here on has the whole file, which a cancellation would delete.
      this.#isCopying = false;
      await ask(Request.encode({ operation: Operation.FINISH }));
      this.#counts.files++;
    } catch (error) {
      if (epoch === this.#epoch) await this.#cancel();
      this.#isCopying = false;
      throw error;
    }
  }

  async #start({ path, size, overwrite }: CopyRequest): Promise<void> {
    // The daemons make only those folders that a slash follows.
    const folder = path.slice(0, path.lastIndexOf("/") + 1);
    const name = path.slice(folder.length);
    if ([folder, name].some((text) => new TextEncoder().encode(text).length > MAX_PATH_BYTES)) {
      throw new ConfigError(`the file copy service takes a name of ${MAX_PATH_BYTES} bytes at most, and a folder of as many`);
    }
    const flags = StartFlags.MAKE_FOLDERS | (overwrite ? StartFlags.OVERWRITE : 0);
    const body = Start.encode({ operation: Operation.START, name, folder, flags, size });
    for (let waited = 0; ; waited += TICK_SECONDS) {
      this.#machine.checkAlive("copy a file into");
      this.#offer();
      const { status } = await this.service.request(body);
      if (status !== Status.FAIL) this.#startingSeconds = 0;
      if (status === Status.OK) return void (this.#isCopying = true);
      if (this.#startingSeconds <= 0 || waited >= PATIENCE_SECONDS) throw refusal(path, status, this.#counts.files === 0);
      await this.#ticker.next();
    }
  }

  /** Has the guest close and delete what it has of a file. */
  async #cancel(): Promise<void> {
    if (!this.#isCopying) return;
    await this.service.request(Request.encode({ operation: Operation.CANCEL })).catch(() => undefined);
    this.#isCopying = false;
  }

  #elapse(seconds: number): void {
    this.service.elapse(seconds);
    this.#startingSeconds -= seconds;
  }
}

function refusal(path: string, status: number, mayLackDaemon = false): Error {
  const guess = mayLackDaemon ? `: either it cannot write there, or it lacks ${NEEDS}` : "";
  return new Error(`cannot copy to ${path}: ${REFUSALS[status] ?? `the guest refused with status ${hex(status)}${guess}`}`);
}
