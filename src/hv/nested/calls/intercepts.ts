// What a parent wants to hear of, and what it answers in advance.
import * as abi from "../../../abi/nested.ts";
import { HypercallError } from "../../hypercalls/call.ts";
import type { Child } from "../child.ts";
import * as wire from "../protocol.ts";
import { call, listCall, type ParentCalls } from "./declare.ts";

const { InterceptType } = wire;
const EXCEPTIONS = 32;
const RESULT_SIZE = 16;

function invalid(message: string): HypercallError {
  return new HypercallError("invalidParameter", message);
}

function choose(child: Child, field: number, bit: number, wanted: boolean): void {
  if (wanted) child.setBits(field, 1 << bit);
  else child.clearBits(field, 1 << bit);
}

export const INTERCEPT_CALLS = {
  // An access of zero removes the intercept.
  installIntercept: call({ header: wire.InstallInterceptInput }, (parent, { partition, access, type, subject }) => {
    const [child, wanted] = [parent.heldChild(partition), access !== 0];
    switch (type) {
      case InterceptType.port:
      case InterceptType.mmio:
        if (!wanted) throw invalid("ports and MMIO are always intercepted");
        return;
      case InterceptType.msr:
        return choose(child, abi.CHILD_INTERCEPTS, abi.INTERCEPT_MSR, wanted);
      case InterceptType.hypercall:
        return choose(child, abi.CHILD_INTERCEPTS, abi.INTERCEPT_HYPERCALL, wanted);
      case InterceptType.exception:
        if ((subject & 0xffff) >= EXCEPTIONS) throw invalid(`there is no exception ${subject & 0xffff}`);
        return choose(child, abi.CHILD_EXCEPTION_INTERCEPTS, subject & 0xffff, wanted);
      case InterceptType.cpuid:
        child.interceptedLeaves = [...child.interceptedLeaves.filter((leaf) => leaf !== subject), ...(wanted ? [subject] : [])];
        return;
      default:
        throw invalid(`there is no intercept of type ${type}`);
    }
  }),

  registerInterceptResult: call({ header: wire.CpuidResultInput }, (parent, input) => {
    const { type, leaf, subleaf, hasSubleaf, registers } = input;
    if (type !== InterceptType.cpuid) throw invalid("only CPUID can be given a result");
    const { cpuid } = input.vp === wire.ANY_VP ? parent.heldChild(input.partition) : parent.heldVp(input);
    const [values, masks] = [registers.map(({ value }) => value), registers.map(({ mask }) => mask)];
    cpuid.add({ leaf, subleaf: hasSubleaf ? subleaf : undefined, values, masks });
  }),

  getVpCpuidValues: listCall(
    { header: wire.CpuidValuesInput, inputSize: wire.CpuidLeaf.size, outputSize: RESULT_SIZE },
    (parent, input, reps) => {
      const vp = parent.heldVp(input);
      parent.visit(vp, () => {
        for (; reps.done < reps.count; reps.done++) {
          const { leaf, subleaf } = wire.CpuidLeaf.read(reps.input, reps.done * wire.CpuidLeaf.size);
          parent.cpu.childCpuid(leaf, subleaf, (input.flags & wire.APPLY_REGISTERED_VALUES) !== 0);
          reps.output.set(vp.bytes(abi.VP_CPUID_RESULT, RESULT_SIZE), reps.done * RESULT_SIZE);
        }
      });
    },
  ),
} satisfies ParentCalls;
