// Hyper-V's register names for the fields of a `ProcessorState`. Hypercalls and the IGVM loader both use them.
import { type Field, u64 } from "../../base/wire.ts";
import { GENERAL_REGISTERS, type ProcessorState, SEGMENT_REGISTERS } from "../processor-state.ts";
import { RegisterValue, SegmentValue, TableValue } from "./protocol.ts";

/** Converts between one field of a `ProcessorState` and Hyper-V's 16-byte register value. */
export interface StateRegister {
  readonly field: keyof ProcessorState;
  encode(state: ProcessorState): Uint8Array;
  decode(value: Uint8Array): Partial<ProcessorState>;
}

function run<Name extends keyof ProcessorState>(
  first: number,
  fields: readonly Name[],
  type: Field<ProcessorState[Name]>,
): [number, StateRegister][] {
  return fields.map((field, index) => [
    first + index,
    {
      field,
      encode(state) {
        const value = new Uint8Array(RegisterValue.size);
        type.set(value, 0, state[field], true);
        return value;
      },
      decode: (value) => ({ [field]: type.get(value, 0, true) }),
    },
  ]);
}

/** By HV_REGISTER_NAME. */
export const STATE_REGISTERS: ReadonlyMap<number, StateRegister> = new Map([
  ...run(0x2_0000, [...GENERAL_REGISTERS, "rip", "rflags"], u64),
  ...run(0x4_0000, ["cr0", "cr2", "cr3", "cr4"], u64),
  ...run(0x6_0000, SEGMENT_REGISTERS, SegmentValue),
  ...run(0x7_0000, ["idtr", "gdtr"], TableValue),
  ...run(0x8_0001, ["efer"], u64),
]);
