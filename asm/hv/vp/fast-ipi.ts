// The fast form of SendSyntheticClusterIpi, with which Linux sends every IPI. A call into JavaScript would cost more than the IPI.

import { HYPERCALL_TRACE } from "../../../src/abi/arena";
import { COUNT_BY_HYPERCALL } from "../../../src/abi/hv-vp";
import { R8, RAX, RCX, RDX } from "../../../src/abi/vp";
import { codeSize } from "../../cpu/state/mode";
import { count } from "../../cpu/state/registers";
import { otherVps, thisVp } from "../shared/processors";
import { FIRST_VECTOR } from "./apic";
import { sendVector } from "./delivery";

const CODE: u32 = 0x0b;
const FAST: u32 = 1 << 16;

/** Returns false, having done nothing, for any other call, for one that would fail, and while hypercalls are traced. */
export function trySendIpi(): bool {
  const vector = load<u64>(RDX);
  if (load<u64>(RCX) != <u64>(CODE | FAST) || codeSize != 8 || vector < FIRST_VECTOR || vector > 0xff) return false;
  if (load<u32>(HYPERCALL_TRACE)) return false;
  for (let vps = load<u32>(R8) & (thisVp | otherVps); vps; vps &= vps - 1) sendVector(ctz(vps), <u32>vector, false);
  count(COUNT_BY_HYPERCALL + CODE * 8);
  store<u64>(RAX, 0);
  return true;
}
