// What an INIT and a start-up IPI do to the processor that takes them.

import { STARTUP, STARTUP_INIT, STARTUP_SIPI } from "../src/abi/mailbox";
import { AWAITS_STARTUP, HALTED, RIP } from "../src/abi/vp";
import { ATTRIBUTE_CODE, CS } from "./cpu/state/registers";
import { REAL_MODE_DATA, setSegment } from "./cpu/system/descriptor";
import { awaitStartup, initProcessor, stateChanged } from "./cpu/system/index";
import { inMailbox } from "./hv/shared/guest";
import { initApic, isBootProcessor } from "./hv/vp/apic-registers";

function startAt(page: u32): void {
  store<u8>(AWAITS_STARTUP, 0);
  store<u8>(HALTED, 0);
  setSegment(CS, page << 8, page << 12, 0xffff, REAL_MODE_DATA | ATTRIBUTE_CODE);
  store<u64>(RIP, 0);
  stateChanged();
}

/** Call it between two slices. After an INIT, the boot processor goes to the reset vector, and any other waits. */
export function takeStartup(): void {
  if (!atomic.load<u32>(inMailbox(STARTUP))) return;
  const signals = atomic.xchg<u32>(inMailbox(STARTUP), 0);
  if (signals & STARTUP_INIT) {
    initApic();
    initProcessor();
    if (!isBootProcessor()) awaitStartup();
  }
  if (signals & STARTUP_SIPI && load<u8>(AWAITS_STARTUP)) startAt(signals & 0xff);
}
