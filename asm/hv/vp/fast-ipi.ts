// The fast form of SendSyntheticClusterIpi, with which Linux sends every IPI. A call into JavaScript would cost more than the IPI.

import { HYPERCALL_TRACE } from "../../../src/abi/arena";
import { COUNT_BY_HYPERCALL } from "../../../src/abi/hv-vp";
import { NESTED_AREA } from "../../../src/abi/memory";
import { AREA_FAULT_COUNT, FEATURE_IPIS } from "../../../src/abi/nested";
import { R8, RAX, RCX, RDX } from "../../../src/abi/vp";
import { codeSize } from "../../cpu/state/mode";
import { count } from "../../cpu/state/registers";
import { hasFeature } from "../nested/msrs";
import { child, guestVps, isNested } from "../shared/guest";
import { FIRST_VECTOR } from "./apic";
import { sendVector } from "./delivery";

const CODE: u32 = 0x0b;
const FAST: u32 = 1 << 16;

/** Returns false, having done nothing, for any other call, for one that may fail, and while hypercalls are traced. */
export function trySendIpi(): bool {
  const vector = load<u64>(RDX);
  if (load<u64>(RCX) != <u64>(CODE | FAST) || codeSize != 8 || vector < FIRST_VECTOR || vector > 0xff) return false;
  if (load<u32>(HYPERCALL_TRACE)) return false;
  if (child ? !hasFeature(FEATURE_IPIS) : isNested() && load<u32>(load<u32>(NESTED_AREA), AREA_FAULT_COUNT) != 0) return false;
  for (let vps = load<u32>(R8) & guestVps(); vps; vps &= vps - 1) sendVector(ctz(vps), <u32>vector, false);
  count(COUNT_BY_HYPERCALL + CODE * 8);
  store<u64>(RAX, 0);
  return true;
}
