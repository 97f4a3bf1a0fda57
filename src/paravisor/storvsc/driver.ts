import { hex, type InspectNode } from "../../base/inspect.ts";
import { PAGE_SIZE } from "../../base/size.ts";
import { ScsiStatus } from "../../devices/storage/scsi/protocol.ts";
import { Direction, Header, MAX_CDB_LENGTH, Operation, Srb, SrbStatus, Status } from "../../devices/storage/storvsp/protocol.ts";
import { scatter, sliceBuffers, totalLength } from "../../disk/buffers.ts";
import { MAX_LUN } from "../../disk/spec.ts";
import { PagedRange } from "../../memory/paged-range.ts";
import type { ClientChannel } from "../../vmbus/client.ts";
import type { DmaMemory } from "../../vmbus/dma-memory.ts";
import { encodeGpaDirect } from "../../vmbus/gpa-ranges.ts";
import { hasCode, senseError, StorvscError, type StorvscErrorCode } from "./errors.ts";
import { type Agreement, formatVersion, negotiate, newPacket, statusOf } from "./negotiate.ts";
import { Transactions } from "./transactions.ts";

export interface ScsiRequest {
  readonly lun: number;
  readonly cdb: Uint8Array;
  /** The buffers that the device fills. */
  readonly dataIn?: readonly Uint8Array[];
  /** The buffers that the device reads. A request may have `dataIn` or `dataOut`, but not both. */
  readonly dataOut?: readonly Uint8Array[];
  /** With false, UNIT ATTENTION fails the request at once. */
  readonly retry?: boolean;
}

/** How long to wait before each repeat of a request that met UNIT ATTENTION. */
export const RETRY_DELAYS_MS: readonly number[] = [1, 2, 4, 8, 16, 32, 64];
/** A packet with a page list of this size still fits the smallest ring. A buffer that needs a longer list goes through a bounce buffer. */
const MAX_PAGE_LIST_SIZE = 3968;
const MAX_TRANSFER = 1024 * 1024;
const SENSE_SIZE = 20;
/** Autosense and "queue frozen" are flags above the status. */
const SRB_STATUS_MASK = 0x3f;
const SRB_STATUS_DATA_OVERRUN = 0x12;
const [SRB_STATUS_NO_DEVICE, SRB_STATUS_SELECTION_TIMEOUT] = [0x08, 0x0a];
/** The error codes of failures that come without sense data. */
const SRB_STATUS_CODES = new Map<number, StorvscErrorCode>([
  [SrbStatus.INVALID_REQUEST, "unsupported"],
  [SrbStatus.INVALID_LUN, "no-device"],
  [SRB_STATUS_NO_DEVICE, "no-device"],
  [SRB_STATUS_SELECTION_TIMEOUT, "no-device"],
]);

function nameOf({ lun, cdb }: ScsiRequest): string {
  return `command ${hex(cdb[0] ?? 0, 2)} on LUN ${lun}`;
}

/** Returns the number of bytes that the request moved, or throws if it failed. */
function outcomeOf(reply: Uint8Array, request: ScsiRequest, length: number): number {
  const status = statusOf(reply, Srb.size);
  const srb = reply.length >= Header.size + Srb.size ? Srb.read(reply, Header.size) : undefined;
  const srbStatus = (srb?.srbStatus ?? 0) & SRB_STATUS_MASK;
  // Hyper-V calls it an overrun also when a command has less to give than the buffer holds.
  const done = srbStatus === SrbStatus.SUCCESS || srbStatus === SRB_STATUS_DATA_OVERRUN;
  if (status === Status.SUCCESS && done && srb?.scsiStatus === ScsiStatus.GOOD) {
    if (srb.transferLength <= length) return srb.transferLength;
    throw new StorvscError("protocol", `the host claims ${srb.transferLength} bytes for a buffer of ${length}`);
  }
  if (srb?.scsiStatus === ScsiStatus.RESERVATION_CONFLICT) {
    throw new StorvscError("reservation-conflict", `${nameOf(request)} failed: reservation-conflict`);
  }
  const sensed =
    srb && srb.srbStatus & SrbStatus.AUTOSENSE_VALID && senseError(nameOf(request), srb.cdbOrSense.subarray(0, srb.senseLength));
  if (sensed) throw sensed;
  const code = SRB_STATUS_CODES.get(srbStatus) ?? "failed";
  throw new StorvscError(code, `${nameOf(request)} failed: ${code} (status ${hex(status)}, SRB status ${hex(srbStatus)})`);
}

function listen<Listener>(listeners: Set<Listener>, listener: Listener): () => void {
  listeners.add(listener);
  return () => void listeners.delete(listener);
}

/** The client of one synthetic SCSI controller. */
export class StorvscDriver {
  /** @internal */
  readonly agreement: Agreement;
  /** @internal Hears how the data of each request travels. */
  onTransfer: ((route: "direct" | "bounced") => void) | undefined;
  readonly #link: ClientChannel;
  readonly #dma: DmaMemory;
  readonly #transactions: Transactions;
  readonly #attentionListeners = new Set<(request: ScsiRequest, sense: number) => void>();
  readonly #busListeners = new Set<() => void>();
  /** `stop` calls these to end the waits for a bounce buffer or for a retry. */
  readonly #waits = new Set<(reason: Error) => void>();
  readonly #counts = { requests: 0, direct: 0, bounced: 0, retries: 0, errors: 0 };

  /** @internal Takes over a channel that was just opened, and closes it if the host will not negotiate. */
  static async start(link: ClientChannel, dma: DmaMemory, signal: AbortSignal): Promise<StorvscDriver> {
    const transactions = new Transactions(link);
    const abort = (): void => transactions.end(signal.reason as StorvscError);
    signal.addEventListener("abort", abort);
    try {
      signal.throwIfAborted();
      return new StorvscDriver(link, dma, await negotiate(transactions), transactions);
    } catch (error) {
      await link.close();
      throw error;
    } finally {
      signal.removeEventListener("abort", abort);
    }
  }

  /** @internal For a channel on which the negotiation is over. */
  constructor(link: ClientChannel, dma: DmaMemory, agreement: Agreement, transactions = new Transactions(link)) {
    this.agreement = agreement;
    this.#link = link;
    this.#dma = dma;
    this.#transactions = transactions;
    transactions.onBusChange = () => this.#busListeners.forEach((listener) => listener());
  }

  /** The protocol's version, such as "6.2". */
  get version(): string {
    return formatVersion(this.agreement.version);
  }

  /** @internal Whether every request has ended. */
  get idle(): boolean {
    return this.#waits.size === 0 && this.#transactions.idle;
  }

  /** The most bytes that one request moves. */
  get maxTransfer(): number {
    return Math.min(this.agreement.maxTransfer, MAX_TRANSFER, this.#dma.lendable * PAGE_SIZE);
  }

  /**
   * Resolves to the number of bytes moved, and rejects with a `StorvscError`. Views of guest memory go to the
   * host as they are; other buffers are copied. UNIT ATTENTION is retried a few times.
   */
  async execute(request: ScsiRequest): Promise<number> {
    const { lun, cdb, dataIn = [], dataOut = [], retry = true } = request;
    const buffers = dataIn.length > 0 ? dataIn : dataOut;
    const length = totalLength(buffers);
    if (!Number.isInteger(lun) || lun < 0 || lun > MAX_LUN) throw new RangeError(`a LUN is a number from 0 to ${MAX_LUN}, not ${lun}`);
    if (cdb.length === 0 || cdb.length > MAX_CDB_LENGTH) throw new RangeError(`a CDB has 1 to ${MAX_CDB_LENGTH} bytes, not ${cdb.length}`);
    if (dataIn.length > 0 && dataOut.length > 0) throw new RangeError("a request moves data in one direction only");
    if (length > this.maxTransfer) throw new RangeError(`a request moves at most ${this.maxTransfer} bytes, not ${length}`);

    const packet = newPacket(Operation.EXECUTE_SRB, this.agreement.version);
    const direction = length === 0 ? Direction.NONE : buffers === dataIn ? Direction.READ : Direction.WRITE;
    const fields = { lun, cdbLength: cdb.length, senseLength: SENSE_SIZE, direction, transferLength: length, cdbOrSense: cdb };
    Srb.write(packet, { length: packet.length - Header.size, ...fields }, Header.size);
    const ranges = this.#dma.describe(buffers);
    const pageList = ranges && length > 0 ? encodeGpaDirect(ranges) : undefined;
    const direct = ranges !== undefined && (pageList?.length ?? 0) <= MAX_PAGE_LIST_SIZE;
    this.#counts.requests++;
    if (length > 0) {
      const route = direct ? "direct" : "bounced";
      this.#counts[route]++;
      this.onTransfer?.(route);
    }

    for (let attempt = 0; ; attempt++) {
      try {
        if (!direct) return await this.#bounce(request, packet, length);
        return outcomeOf(await this.#transactions.request(packet, pageList), request, length);
      } catch (error) {
        const attention = hasCode(error, "unit-attention");
        if (attention) this.#attentionListeners.forEach((listener) => listener(request, error.sense!));
        if (!attention || !retry || attempt === RETRY_DELAYS_MS.length) {
          this.#counts.errors++;
          throw error;
        }
      }
      this.#counts.retries++;
      await this.#unlessStopped(new Promise((resolve) => setTimeout(resolve, RETRY_DELAYS_MS[attempt])));
    }
  }

  /** Resolves when the host has ended every earlier request on the LUN. */
  async reset(lun: number): Promise<void> {
    const packet = newPacket(Operation.RESET_LUN, this.agreement.version);
    Srb.write(packet, { lun }, Header.size);
    const status = statusOf(await this.#transactions.request(packet));
    if (status !== Status.SUCCESS) throw new StorvscError("failed", `the reset of LUN ${lun} failed with status ${hex(status)}`);
  }

  /** A request has met UNIT ATTENTION: its disk may have another size or medium. Returns a way to unsubscribe. */
  onUnitAttention(listener: (request: ScsiRequest, sense: number) => void): () => void {
    return listen(this.#attentionListeners, listener);
  }

  /** Disks have come or gone. Returns a way to unsubscribe. */
  onBusChange(listener: () => void): () => void {
    return listen(this.#busListeners, listener);
  }

  /** Pending and later requests fail at once. Resolves when the host has let go of their buffers. */
  stop(): Promise<void> {
    const reason = new StorvscError("stopped", "the storvsc driver has stopped");
    this.#transactions.end(reason);
    for (const end of this.#waits) end(reason);
    return this.#link.close();
  }

  inspect() {
    const { version, maxTransfer } = this;
    return {
      state: this.#transactions.ended?.message ?? "running",
      version,
      maxTransfer,
      ...this.#counts,
      ...this.#transactions.inspect(),
    } satisfies InspectNode;
  }

  #unlessStopped<T>(wait: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.#transactions.ended) return reject(this.#transactions.ended);
      this.#waits.add(reject);
      void wait.then(resolve, reject).finally(() => this.#waits.delete(reject));
    });
  }

  async #bounce(request: ScsiRequest, packet: Uint8Array, length: number): Promise<number> {
    const loan = this.#dma.borrow(Math.ceil(length / PAGE_SIZE));
    try {
      const range = new PagedRange(0, length, await this.#unlessStopped(loan));
      const { views } = this.#dma.memory.lockRange(range, "write");
      if (request.dataOut?.length) copyBuffers(request.dataOut, views);
      const moved = outcomeOf(await this.#transactions.request(packet, encodeGpaDirect([range])), request, length);
      if (request.dataIn) copyBuffers(sliceBuffers(views, 0, moved), request.dataIn);
      return moved;
    } finally {
      // A request that was cut short may still be running on the host, until the channel has closed.
      const released = this.#transactions.ended ? this.#link.close() : undefined;
      void Promise.all([loan, released]).then(
        ([pages]) => this.#dma.giveBack(pages),
        () => undefined,
      );
    }
  }
}

function copyBuffers(from: readonly Uint8Array[], to: readonly Uint8Array[]): void {
  let at = 0;
  for (const buffer of from) {
    scatter(buffer, sliceBuffers(to, at, buffer.length));
    at += buffer.length;
  }
}
