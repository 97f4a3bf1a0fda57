import { SECOND_STATE, VP_HV_BASE } from "../abi/arena.ts";
import { VP_HV_STATE_END } from "../abi/hv-vp.ts";
import { PLACE } from "../abi/mailbox.ts";
import { VP_STATE_END } from "../abi/vp.ts";
import type { Mailbox } from "./mailbox.ts";
import type { ProcessorState } from "./processor-state.ts";
import { type ReadonlyRegisters, Registers } from "./registers.ts";

/** Reads a processor's registers from another thread, even while they are parked and the arena has those of a child's processor. */
export class OwnRegisters implements ReadonlyRegisters {
  readonly #inArena: Registers;
  readonly #parked: Registers;
  readonly #mailbox: Mailbox;

  constructor(shared: SharedArrayBuffer, arena: number, mailbox: Mailbox) {
    this.#inArena = new Registers(shared, arena);
    this.#parked = new Registers(shared, arena + SECOND_STATE);
    this.#mailbox = mailbox;
  }

  get interruptsEnabled(): boolean {
    return this.#look(({ interruptsEnabled }) => interruptsEnabled);
  }

  get halted(): boolean {
    return this.#look(({ halted }) => halted);
  }

  get awaitsStartup(): boolean {
    return this.#look(({ awaitsStartup }) => awaitsStartup);
  }

  u32(address: number): number {
    return isParkable(address) ? this.#look((registers) => registers.u32(address)) : this.#inArena.u32(address);
  }

  word(address: number): bigint {
    return isParkable(address) ? this.#look((registers) => registers.word(address)) : this.#inArena.word(address);
  }

  read(rflags: bigint): ProcessorState {
    return this.#look((registers) => registers.read(rflags));
  }

  #look<Value>(read: (registers: Registers) => Value): Value {
    for (;;) {
      const place = this.#mailbox.u64(PLACE);
      const value = read(BigInt.asUintN(32, place) ? this.#parked : this.#inArena);
      if (this.#mailbox.u64(PLACE) === place) return value;
    }
  }
}

/** The counters stay in the arena. */
function isParkable(address: number): boolean {
  return address < VP_STATE_END || (address >= VP_HV_BASE && address < VP_HV_STATE_END);
}
