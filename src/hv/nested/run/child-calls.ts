// The hypercalls that a child makes. The hypervisor answers those that concern only the child's own processors, and its parent may
// intercept the rest.
import * as abi from "../../../abi/nested.ts";
import { PAGE_SIZE } from "../../../base/size.ts";
import type { HypercallBackend } from "../../hypercalls/backend.ts";
import { type CallMemory, GUEST_CALLS, HypercallDispatcher } from "../../hypercalls/dispatcher.ts";
import { decodeControl, HvStatus, HypercallCode } from "../../hypercalls/protocol.ts";
import type { Child } from "../child.ts";
import type { Parent } from "../parent.ts";

/** The feature that gives a child each call. None of these has an output. */
const FEATURES: Readonly<Record<number, number>> = {
  [HypercallCode.flushVirtualAddressSpace]: abi.FEATURE_FLUSHES,
  [HypercallCode.flushVirtualAddressList]: abi.FEATURE_FLUSHES,
  [HypercallCode.flushVirtualAddressSpaceEx]: abi.FEATURE_FLUSHES,
  [HypercallCode.flushVirtualAddressListEx]: abi.FEATURE_FLUSHES,
  [HypercallCode.sendSyntheticClusterIpi]: abi.FEATURE_IPIS,
  [HypercallCode.sendSyntheticClusterIpiEx]: abi.FEATURE_IPIS,
  [HypercallCode.notifyLongSpinWait]: abi.FEATURE_SPIN_WAIT,
};
const ADDRESS_LIMIT = 1n << 40n;

/** The memory of the child that is running, for reading within one page. */
function childMemory({ cpu, area }: Parent): CallMemory {
  const bytes = new Uint8Array(area.shared);
  const hostOf = (gpa: number): number => (gpa < ADDRESS_LIMIT ? cpu.readableAddress(BigInt(gpa)) >>> 0 : 0);
  return {
    canAccess: (gpa, length, access = "read") => access === "read" && (gpa % PAGE_SIZE) + length <= PAGE_SIZE && hostOf(gpa) !== 0,
    readBytes: (gpa, length) => bytes.slice(hostOf(gpa), hostOf(gpa) + length),
    write(_gpa, source) {
      if (source.length > 0) throw new Error("a child's hypercall has an output");
    },
  };
}

export class ChildCalls {
  readonly memory: CallMemory;
  readonly #parent: Parent;
  readonly #dispatcher: HypercallDispatcher;

  constructor(parent: Parent, backend: HypercallBackend) {
    this.#parent = parent;
    this.memory = childMemory(parent);
    this.#dispatcher = new HypercallDispatcher(this.memory, backend, new Map([...GUEST_CALLS].filter(([code]) => code in FEATURES)));
  }

  /** Returns true if the call goes to the parent, or needs a page of the parent's first. The instruction has then been abandoned. */
  intercepts(child: Child, control: bigint, input: bigint): boolean {
    const { cpu } = this.#parent;
    const { code, fast } = decodeControl(control);
    if (!isOffered(child, code)) {
      if (!(child.u32(abi.CHILD_INTERCEPTS) & (1 << abi.INTERCEPT_HYPERCALL))) return false;
      cpu.interceptHypercall(code);
      return true;
    }
    if (fast || input >= ADDRESS_LIMIT || cpu.readableAddress(input)) return false;
    cpu.interceptMemory(input, abi.ACCESS_READ, 0, 0n);
    return true;
  }

  dispatch(child: Child, control: bigint, input: bigint, output: bigint): bigint {
    const { code } = decodeControl(control);
    if (isOffered(child, code)) return this.#dispatcher.dispatch(control, input, output);
    return BigInt(GUEST_CALLS.has(code) ? HvStatus.accessDenied : HvStatus.invalidHypercallCode);
  }
}

function isOffered(child: Child, code: number): boolean {
  return (child.u32(abi.CHILD_FEATURES) & (FEATURES[code] ?? 0)) !== 0;
}
