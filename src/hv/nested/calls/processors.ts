// A child's processors: making them, their registers, and their view of addresses.
import { ACCESS_EXECUTE, ACCESS_READ, ACCESS_WRITE, VP_HOST } from "../../../abi/nested.ts";
import { u32 } from "../../../base/wire.ts";
import { HypercallError } from "../../hypercalls/call.ts";
import { RegisterAssignment, RegisterValue } from "../../hypercalls/protocol.ts";
import { readChildRegister, writeChildRegister } from "../child-registers.ts";
import * as wire from "../protocol.ts";
import { takeRegisterPage, writeRegisterPage } from "../register-page.ts";
import { call, listCall, type ParentCalls } from "./declare.ts";

const { TRANSLATE } = wire;
/** The `AS_*` values of asm/mmu/walk.ts. */
const As = { present: -1, supervisor: 0, user: 1, supervisorWithAc: 2 } as const;

function accessorOf(flags: number): number {
  if (flags & TRANSLATE.asUser) return As.user;
  if (flags & TRANSLATE.enforceSmap) return As.supervisor;
  return flags & (TRANSLATE.exempt | TRANSLATE.asSupervisor | TRANSLATE.overrideSmap) ? As.supervisorWithAc : As.present;
}

export const PROCESSOR_CALLS = {
  createVp: call({ header: wire.CreateVpInput }, (parent, { partition, vp: index, flags }) => {
    if (flags !== 0n) throw new HypercallError("invalidParameter", "a child's processor can have no flags");
    const vp = parent.heldChild(partition).addVp(index);
    vp.setU32(VP_HOST, parent.place.index);
    parent.visit(vp, () => parent.cpu.resetChildVp());
  }),

  deleteVp: call({ header: wire.VpInput }, (parent, name) => parent.heldChild(name.partition).removeVp(parent.vp(name))),

  getVpRegisters: listCall({ header: wire.VpInput, inputSize: u32.size, outputSize: RegisterValue.size }, (parent, name, reps) => {
    const vp = parent.heldVp(name);
    takeRegisterPage(parent.memory, vp);
    for (; reps.done < reps.count; reps.done++) {
      const value = reps.output.subarray(reps.done * RegisterValue.size, (reps.done + 1) * RegisterValue.size);
      readChildRegister(parent, vp, u32.get(reps.input, reps.done * u32.size, true), value);
    }
  }),

  setVpRegisters: listCall({ header: wire.VpInput, inputSize: RegisterAssignment.size }, (parent, name, reps) => {
    const vp = parent.heldVp(name);
    takeRegisterPage(parent.memory, vp);
    try {
      for (; reps.done < reps.count; reps.done++) {
        const at = reps.done * RegisterAssignment.size;
        const value = reps.input.subarray(at + RegisterAssignment.offsets.value, at + RegisterAssignment.size);
        writeChildRegister(parent, vp, u32.get(reps.input, at, true), value);
      }
    } finally {
      writeRegisterPage(parent.memory, vp);
      parent.wake(vp);
    }
  }),

  translateVirtualAddress: call({ header: wire.TranslateInput, output: wire.TranslateOutput }, (parent, input) => {
    const { flags, page } = input;
    const vp = parent.heldVp(input);
    const access = flags & TRANSLATE.write ? ACCESS_WRITE : flags & TRANSLATE.execute ? ACCESS_EXECUTE : ACCESS_READ;
    takeRegisterPage(parent.memory, vp);
    const translate = (): bigint =>
      parent.cpu.translateForParent(page << 12n, access, accessorOf(flags), (flags & TRANSLATE.setBits) !== 0);
    const gpa = parent.visit(vp, translate, true);
    return gpa < 0n ? { result: Number(-gpa) } : { cacheType: wire.WRITE_BACK, page: gpa >> 12n };
  }),
} satisfies ParentCalls;
