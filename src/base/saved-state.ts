import { create, type DescMessage, fromBinary, type MessageInitShape, type MessageShape, toBinary } from "@bufbuild/protobuf";
import { ConfigError, errorMessage } from "./errors.ts";

/**
 * A part of the machine that a snapshot holds. The processor is paused during all of these calls.
 *
 * To save, the machine calls `suspend`, then `settle` until no part returns a promise. In that same turn of the
 * event loop it calls every `save` and copies the guest memory that has changed. So timers may keep running.
 */
export interface Saveable {
  /** Resolves once the part's own thread has stopped using guest memory. Only a part that has a thread needs this. */
  suspend?(): Promise<void>;
  /** Returns a promise while host I/O is in flight, which resolves when that I/O ends. */
  settle?(): Promise<unknown> | undefined;
  /** Returns the part's state as an encoded protobuf message, and changes nothing. */
  save(): Uint8Array;
  /** Called on a new part, with guest memory in place. It must not signal the guest, or read a ring, before `proceed`. */
  restore(state: Uint8Array): void | Promise<void>;
  /** Called when the machine goes on after a restore, or after a save that succeeded or failed. */
  proceed?(): void;
}

/** A snapshot or a migration's stream cannot be restored. */
export class SavedStateError extends ConfigError {}

/** A file that the saved machine writes has changed since the save, or cannot be opened. The user can pass `revert` or `discard`. */
export class MovedOnError extends SavedStateError {
  override readonly name = "MovedOnError";
}

export function encodeState<Schema extends DescMessage>(schema: Schema, state: MessageInitShape<Schema>): Uint8Array {
  return toBinary(schema, create(schema, state));
}

/** Decodes saved state, and ignores any field that this build does not know. */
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
