// The hypercalls with which Linux sends every IPI and signals every VMBus channel. A call into JavaScript would cost more than their work.

import { HYPERCALL_TRACE } from "../../../src/abi/arena";
import { DOORBELL_EVENT_PORT, EVENT_PORTS, MAX_EVENT_PORTS } from "../../../src/abi/hv-shared";
import { COUNT_BY_HYPERCALL } from "../../../src/abi/hv-vp";
import { NESTED_AREA } from "../../../src/abi/memory";
import { AREA_FAULT_COUNT, FEATURE_IPIS } from "../../../src/abi/nested";
import { PARAVISOR_CONNECTION, PARAVISOR_SUMMARY } from "../../../src/abi/select";
import { R8, RAX, RCX, RDX } from "../../../src/abi/vp";
import { codeSize } from "../../cpu/state/mode";
import { count } from "../../cpu/state/registers";
import { hasFeature } from "../nested/msrs";
import { ringDoorbell, ringInSet } from "../shared/doorbell";
import { child, guestVps, isNested } from "../shared/guest";
import { FIRST_VECTOR } from "./apic";
import { sendVector } from "./delivery";

const SEND_IPI: u32 = 0x0b;
const SIGNAL_EVENT: u32 = 0x5d;
const FAST: u32 = 1 << 16;

function trySendIpi(vector: u64): bool {
  if (vector < FIRST_VECTOR || vector > 0xff || (child && !hasFeature(FEATURE_IPIS))) return false;
  for (let vps = load<u32>(R8) & guestVps(); vps; vps &= vps - 1) sendVector(ctz(vps), <u32>vector, false);
  return true;
}

function trySignalEvent(connection: u64): bool {
  if (child || connection >= u32.MAX_VALUE) return false;
  const entry = <u32>connection + 1;
  for (let index: u32 = 0; index < <u32>MAX_EVENT_PORTS; index++) {
    if (atomic.load<u32>(EVENT_PORTS + index * 4) != entry) continue;
    if (atomic.load<u32>(PARAVISOR_CONNECTION) == entry) ringInSet(PARAVISOR_SUMMARY, 0);
    else ringDoorbell(DOORBELL_EVENT_PORT + index);
    return true;
  }
  return false;
}

/** Returns false, having done nothing, for any other call, for one that may fail, and while hypercalls are traced. */
export function tryFastCall(): bool {
  if (codeSize != 8 || load<u32>(HYPERCALL_TRACE)) return false;
  if (!child && isNested() && load<u32>(load<u32>(NESTED_AREA), AREA_FAULT_COUNT) != 0) return false;
  const code = load<u64>(RCX) ^ FAST;
  const input = load<u64>(RDX);
  if (!(code == SEND_IPI ? trySendIpi(input) : code == SIGNAL_EVENT && trySignalEvent(input))) return false;
  count(COUNT_BY_HYPERCALL + <u32>code * 8);
  store<u64>(RAX, 0);
  return true;
}
