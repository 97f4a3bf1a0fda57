import type { MessageInitShape } from "@bufbuild/protobuf";
import { errorMessage } from "../../../base/errors.ts";
import { logger } from "../../../base/log.ts";
import { checkState } from "../../../base/saved-state.ts";
import { totalLength } from "../../../disk/buffers.ts";
import type { Completion } from "../../../disk/disk.ts";
import type { Sectors } from "../faults.ts";
import type { UnitNode } from "../gate.ts";
import { CheckCondition, type CommandHandler, MAX_TRANSFER, type ScsiCommand, type Transferred } from "./command.ts";
import { Opcode, Sense } from "./protocol.ts";
import type { UnitState, UnitStateSchema } from "./state_pb.ts";

const log = logger("disk");

/**
 * A unit attention neither fails these nor is cleared by them. SCSI has it fail a MODE SENSE, but Linux's Hyper-V driver
 * takes every one for a success, so the guest would miss the attention and read a reply that was never written.
 */
const IGNORES_ATTENTION: readonly number[] = [
  Opcode.INQUIRY,
  Opcode.MODE_SENSE_6,
  Opcode.MODE_SENSE_10,
  Opcode.GET_CONFIGURATION,
  Opcode.GET_EVENT_STATUS_NOTIFICATION,
];

const ATTENTIONS: readonly Sense[] = [Sense.MEDIUM_CHANGED, Sense.RESET_OCCURRED, Sense.CAPACITY_CHANGED];

export type SavedUnit = Exclude<MessageInitShape<typeof UnitStateSchema>, UnitState>;

export function checkRange({ sector, count }: Sectors, sectorCount: number): void {
  if (sector + count > sectorCount) throw new CheckCondition(Sense.LBA_OUT_OF_RANGE);
}

export function checkTransferLength(length: number, buffers: readonly Uint8Array[]): void {
  if (length > MAX_TRANSFER || length > totalLength(buffers)) throw new CheckCondition(Sense.INVALID_FIELD_IN_CDB);
}

/** What a disk and a DVD drive have in common. */
export abstract class LogicalUnit {
  /** Called when the disk fails a write, a discard or a flush. An injected fault does not count, because it never reaches the disk. */
  onWriteFailure: (error: unknown) => void = () => {};
  /** An 8-byte NAA name, from which guests make their stable names for the unit. */
  protected readonly id: Uint8Array;
  protected readonly counts = { reads: 0, bytesRead: 0, errors: 0 };
  /** The handlers, keyed by opcode. A handler's CDB has exactly the length that its opcode implies. */
  protected abstract readonly commands: ReadonlyMap<number, CommandHandler>;
  /** The pending unit attentions, oldest first. Each fails one command. */
  readonly #attentions: Sense[] = [];
  #lastError: string | undefined;

  constructor(id: Uint8Array) {
    this.id = id;
  }

  execute(command: ScsiCommand): Transferred {
    const opcode = command.cdb[0]!;
    if (this.#attentions.length > 0 && !IGNORES_ATTENTION.includes(opcode)) {
      throw new CheckCondition(this.#attentions.shift()!);
    }
    const handler = this.commands.get(opcode);
    if (!handler) throw new CheckCondition(Sense.INVALID_OPCODE);
    return handler(command);
  }

  /** A new driver has come, which knows nothing of what went before. */
  powerOn(): void {
    this.#attentions.length = 0;
  }

  /** The driver has reset the unit or its controller. */
  reset(): void {
    this.raiseAttention(Sense.RESET_OCCURRED);
  }

  raiseAttention(sense: Sense): void {
    if (!this.#attentions.includes(sense)) this.#attentions.push(sense);
  }

  save(): SavedUnit {
    return { attentions: [...this.#attentions] };
  }

  restore({ attentions }: UnitState): void {
    for (const saved of attentions) {
      const sense = ATTENTIONS.find((known) => known === saved);
      checkState(sense, "a unit attention");
      this.raiseAttention(sense);
    }
  }

  inspect(): UnitNode {
    return { ...this.counts, lastError: this.#lastError };
  }

  /** Runs an operation of the disk, and turns its failure into sense data. */
  protected perform(operation: () => Completion, length: number, access: "read" | "write"): Transferred {
    try {
      const completion = operation();
      if (!completion) return length;
      return completion.then(
        () => length,
        (error: unknown) => this.#fail(error, access),
      );
    } catch (error) {
      return this.#fail(error, access);
    }
  }

  #fail(error: unknown, access: "read" | "write"): never {
    if (error instanceof CheckCondition) throw error;
    this.counts.errors++;
    if (access === "write") this.onWriteFailure(error);
    const message = `a disk ${access} failed: ${errorMessage(error)}`;
    // Log a repeated message only once, because guests retry and one cause can fail many requests.
    if (message !== this.#lastError) log.error(message);
    this.#lastError = message;
    throw new CheckCondition(Sense.IO_TERMINATED);
  }
}
