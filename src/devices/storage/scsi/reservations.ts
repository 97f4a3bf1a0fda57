// The reservations of a logical unit: SPC-3, section 5.6. The guest is the unit's only initiator, so whatever is reserved is reserved for
// it. Only a reservation command with the wrong key, or of the wrong kind, can therefore meet a conflict.

import type { InspectNode } from "../../../base/inspect.ts";
import { checkState } from "../../../base/saved-state.ts";
import { concatBytes, u64 } from "../../../base/wire.ts";
import { CheckCondition, parametersOf, reply, ReservationConflict, type ScsiCommand } from "./command.ts";
import { field, getField, ReserveIn, ReserveOut, Sense } from "./protocol.ts";
import type { ReservationState } from "./state_pb.ts";

/** Write Exclusive and Exclusive Access: for the holder, for registrants only, and for all registrants. */
const TYPES = [1, 3, 5, 6, 7, 8];
const FIRST_ALL_REGISTRANTS_TYPE = 7;
/** `TYPES`, as REPORT CAPABILITIES spells them. */
const TYPE_MASK = [0xea, 0x01];
const PARAMETERS_SIZE = 24;
const Flag = { persist: 0x01, specifyInitiators: 0x08 };
/** The initiator's transport ID, of "no specific protocol". */
const TRANSPORT_ID = Uint8Array.from({ length: 24 }, (_, index) => (index === 0 ? 0x0f : 0));

type State = Omit<ReservationState, "$typeName" | "$unknown">;

function keyBytes(key: bigint): Uint8Array {
  return concatBytes([field(4, Number(key >> 32n)), field(4, Number(key & 0xffff_ffffn))]);
}

export class Reservations {
  #state: State = { reserved: false, key: 0n, type: 0, generation: 0, persists: false };

  /** RESERVE or RELEASE, (6) or (10). They cannot be mixed with persistent reservations. */
  setReserved({ cdb }: ScsiCommand, reserved: boolean): number {
    // The flags ask for a reservation of an extent, or on behalf of another initiator.
    if ((cdb[1]! & 0x1f) !== 0) throw new CheckCondition(Sense.INVALID_FIELD_IN_CDB);
    if (this.#state.key !== 0n) throw new ReservationConflict();
    this.#state.reserved = reserved;
    return 0;
  }

  /** A reset ends what RESERVE has made, and leaves persistent reservations alone. */
  reset(): void {
    this.#state.reserved = false;
  }

  persistentIn(command: ScsiCommand): number {
    if (this.#state.reserved) throw new ReservationConflict();
    return reply(command, this.#report(command.cdb[1]! & 0x1f), getField(command.cdb, 7, 2));
  }

  persistentOut(command: ScsiCommand): number {
    const { cdb } = command;
    const state = this.#state;
    const action = cdb[1]! & 0x1f;
    if (state.reserved) throw new ReservationConflict();
    if (action > ReserveOut.REGISTER_IGNORING_KEY) throw new CheckCondition(Sense.INVALID_FIELD_IN_CDB);
    if (getField(cdb, 5, 4) !== PARAMETERS_SIZE) throw new CheckCondition(Sense.PARAMETER_LIST_LENGTH_ERROR);
    const list = parametersOf(command, PARAMETERS_SIZE);
    const [key, actionKey, flags] = [u64.get(list, 0, false), u64.get(list, 8, false), list[20]!];
    if (flags & Flag.specifyInitiators) throw new CheckCondition(Sense.INVALID_FIELD_IN_PARAMETER_LIST);
    const registers = action === ReserveOut.REGISTER || action === ReserveOut.REGISTER_IGNORING_KEY;
    if (action !== ReserveOut.REGISTER_IGNORING_KEY && (key !== state.key || (key === 0n && !registers))) throw new ReservationConflict();

    // The byte holds the scope above the type, and the only scope is 0, the whole unit.
    const type = cdb[2]!;
    if (action === ReserveOut.RESERVE) this.#reserve(type);
    else if (action === ReserveOut.RELEASE) this.#release(type);
    else {
      if (registers) state.persists = (flags & Flag.persist) !== 0;
      if (registers || action === ReserveOut.CLEAR) this.#register(registers ? actionKey : 0n);
      else this.#preempt(actionKey, type);
      state.generation = (state.generation + 1) >>> 0;
    }
    return PARAMETERS_SIZE;
  }

  save(): State {
    return { ...this.#state };
  }

  restore({ reserved, key, type, generation, persists }: State): void {
    checkState(type === 0 || (TYPES.includes(type) && key !== 0n), "a disk's reservation");
    this.#state = { reserved, key, type, generation, persists };
  }

  inspect(): InspectNode | undefined {
    const { reserved, key, type } = this.#state;
    return reserved || key !== 0n ? { reserved, key: `0x${key.toString(16)}`, type } : undefined;
  }

  /** The key 0 ends the registration, and with it the reservation. */
  #register(key: bigint): void {
    this.#state.key = key;
    if (key === 0n) this.#state.type = 0;
  }

  #setType(type: number): void {
    if (!TYPES.includes(type)) throw new CheckCondition(Sense.INVALID_FIELD_IN_CDB);
    this.#state.type = type;
  }

  #reserve(type: number): void {
    if (this.#state.type !== 0 && this.#state.type !== type) throw new ReservationConflict();
    this.#setType(type);
  }

  #release(type: number): void {
    if (this.#state.type !== 0 && this.#state.type !== type) throw new CheckCondition(Sense.INVALID_RELEASE);
    this.#state.type = 0;
  }

  /** Preempting the holder changes the reservation's type. Preempting any other key removes its registration. */
  #preempt(victim: bigint, type: number): void {
    if (this.#state.type !== 0 && victim === this.#holderKey()) return this.#setType(type);
    if (victim === 0n) throw new CheckCondition(Sense.INVALID_FIELD_IN_PARAMETER_LIST);
    if (victim !== this.#state.key) throw new ReservationConflict();
    this.#register(0n);
  }

  /** A reservation that all registrants hold has the key 0. */
  #holderKey(): bigint {
    return this.#state.type >= FIRST_ALL_REGISTRANTS_TYPE ? 0n : this.#state.key;
  }

  #report(action: number): Uint8Array {
    const { key, type, generation, persists } = this.#state;
    const list = (isListed: boolean, ...parts: ArrayLike<number>[]): Uint8Array => {
      const body = concatBytes(isListed ? parts : []);
      return concatBytes([field(4, generation), field(4, body.length), body]);
    };
    switch (action) {
      case ReserveIn.READ_KEYS:
        return list(key !== 0n, keyBytes(key));
      case ReserveIn.READ_RESERVATION:
        return list(type !== 0, keyBytes(this.#holderKey()), [0, 0, 0, 0, 0, type, 0, 0]);
      case ReserveIn.REPORT_CAPABILITIES:
        // ATP_C and PTPL_C, then TMV and PTPL_A.
        return Uint8Array.of(0, 8, 0x05, 0x80 | Number(persists), ...TYPE_MASK, 0, 0);
      case ReserveIn.READ_FULL_STATUS: {
        // Whether the initiator holds the reservation, its type, and the number of the target's only port.
        const status = [0, 0, 0, 0, Number(type !== 0), type, 0, 0, 0, 0, 0, 1];
        return list(key !== 0n, keyBytes(key), status, field(4, TRANSPORT_ID.length), TRANSPORT_ID);
      }
      default:
        throw new CheckCondition(Sense.INVALID_FIELD_IN_CDB);
    }
  }
}
