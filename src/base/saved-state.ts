import { create, type DescMessage, fromBinary, type MessageInitShape, type MessageShape, toBinary } from "@bufbuild/protobuf";
import { ConfigError, errorMessage } from "./errors.ts";

/**
 * A part of the machine that a snapshot holds. The processor is paused during all of these calls.
 *
 * To save, the machine calls `suspend`, then `settle` until no part returns a promise. In that same turn of the
 * event loop it calls every `save` and copies the guest memory that has changed. So timers may keep running.
 */
export interface Saveable {
  /** Only for a part with a thread of its own: resolves when that thread leaves guest memory alone. */
  suspend?(): Promise<void>;
  /** While host I/O is in flight, a promise of its end. */
  settle?(): Promise<unknown> | undefined;
  /** An encoded protobuf message. It changes nothing. */
  save(): Uint8Array;
  /** Called on a new part, with guest memory in place. It must not signal the guest, or read a ring, before `proceed`. */
  restore(state: Uint8Array): void | Promise<void>;
  /** The machine goes on, after a restore or after a save (whether or not that succeeded). */
  proceed?(): void;
}

/** A snapshot, or a migration's stream, that cannot be honoured. */
export class SavedStateError extends ConfigError {}

/** A file that the saved machine writes has changed since, or cannot be had. The options `revert` and `discard` are the ways on. */
export class MovedOnError extends SavedStateError {
  override readonly name = "MovedOnError";
}

export function encodeState<Schema extends DescMessage>(schema: Schema, state: MessageInitShape<Schema>): Uint8Array {
  return toBinary(schema, create(schema, state));
}

/** Fields that this build does not know are ignored. */
export function decodeState<Schema extends DescMessage>(schema: Schema, bytes: Uint8Array): MessageShape<Schema> {
  try {
    return fromBinary(schema, bytes);
  } catch (error) {
    throw new SavedStateError(`the saved ${schema.name} is damaged: ${errorMessage(error)}`, { cause: error });
  }
}

/** Saved state is as untrusted as a guest's request. `what` names the value: "the RTC's index". */
export function checkState(valid: unknown, what: string): asserts valid {
  if (!valid) throw new SavedStateError(`the saved state has an impossible value for ${what}`);
}
