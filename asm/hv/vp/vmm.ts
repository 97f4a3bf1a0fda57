// Exits: a processor puts a request in its mailbox, and waits until the VMM's thread has answered it.

import { DOORBELL_EXIT } from "../../../src/abi/hv-shared";
import { COUNT_VMM_EXITS } from "../../../src/abi/hv-vp";
import { ATTENTION, EXIT_ABANDONED, EXIT_ADDRESS, EXIT_KIND, EXIT_NONE, EXIT_SIZE, EXIT_VALUE } from "../../../src/abi/mailbox";
import { faulted, raise, VECTOR_ABANDONED } from "../../cpu/state/fault";
import { count } from "../../cpu/state/registers";
import { endSlice } from "../../cpu/state/slice";
import { FOREVER, waitWhile } from "../host";
import { syncClock } from "../shared/clock";
import { ringDoorbell } from "../shared/doorbell";
import { comeBack, goAway } from "./presence";

/** Waits for the VMM's answer. */
export function exitToVmm(kind: u32, address: u64, size: u32, value: u64): u64 {
  if (faulted()) return 0;
  count(COUNT_VMM_EXITS);
  store<u64>(EXIT_ADDRESS, address);
  store<u32>(EXIT_SIZE, size);
  store<u64>(EXIT_VALUE, value);
  atomic.store<u32>(EXIT_KIND, kind);
  ringDoorbell(DOORBELL_EXIT);
  goAway();
  while (atomic.load<u32>(EXIT_KIND) != <u32>EXIT_NONE) waitWhile(EXIT_KIND, kind, FOREVER);
  comeBack();
  syncClock();
  if (load<u32>(EXIT_ABANDONED)) raise(VECTOR_ABANDONED);
  // The device may have raised an interrupt, or asked that no further instruction run.
  if (atomic.load<u32>(ATTENTION)) endSlice();
  return load<u64>(EXIT_VALUE);
}
