// The I/O APIC. A pin's level says whether its device asks for service, so polarity has no effect.
// The caller of any function here holds the device lock.

import {
  IOAPIC_ENTRIES, IOAPIC_ID, IOAPIC_LEVELS, IOAPIC_PINS, IOAPIC_SELECT, IOAPIC_VMM_LEVELS, IRQ_LEVELS, IRQ_RISES,
} from "../../../src/abi/hv-shared";
import { deliver, destinationsOf } from "../vp/delivery";

const ADDRESS: u64 = 0xfec0_0000;
const SELECT: u32 = 0x00;
const WINDOW: u32 = 0x10;
const EOI: u32 = 0x40;

const INDEX_ID: u32 = 0;
const INDEX_VERSION: u32 = 1;
const INDEX_ARBITRATION: u32 = 2;
const INDEX_ENTRIES: u32 = 0x10;
/** The first version with an EOI register. */
const VERSION: u32 = 0x20;

const REMOTE_IRR: u32 = 1 << 14;
const LEVEL_TRIGGERED: u32 = 1 << 15;
const MASKED: u32 = 1 << 16;
const WRITABLE: u32 = 0x1_afff;
const PINS: u32 = IOAPIC_PINS;

function entryOf(pin: u32): usize {
  return IOAPIC_ENTRIES + pin * 8;
}

function isHigh(pin: u32): bool {
  return ((load<u32>(IOAPIC_LEVELS) >> pin) & 1) != 0;
}

export function resetIoapic(): void {
  for (let pin: u32 = 0; pin < PINS; pin++) store<u64>(entryOf(pin), MASKED);
}

function send(pin: u32): void {
  const entry = load<u32>(entryOf(pin));
  if (entry & (MASKED | REMOTE_IRR)) return;
  const field = load<u8>(entryOf(pin), 7);
  const destination: u32 = field == 0xff ? u32.MAX_VALUE : field;
  const levelTriggered = (entry & LEVEL_TRIGGERED) != 0;
  const accepted = deliver(entry, destinationsOf(entry, destination), levelTriggered);
  if (accepted && levelTriggered) store<u32>(entryOf(pin), entry | REMOTE_IRR);
}

function resendIfHeld(pin: u32): void {
  if (load<u32>(entryOf(pin)) & LEVEL_TRIGGERED && isHigh(pin)) send(pin);
}

export function setPin(pin: u32, level: bool): void {
  if (level == isHigh(pin)) return;
  store<u32>(IOAPIC_LEVELS, load<u32>(IOAPIC_LEVELS) ^ (1 << pin));
  if (level) send(pin);
}

/** Applies what the VMM has done to its lines. */
export function takeVmmLines(): void {
  const rises = atomic.xchg<u32>(IRQ_RISES, 0);
  const levels = atomic.load<u32>(IRQ_LEVELS);
  // A line that rose between the two reads above is left for the next call, or it would rise twice.
  const applied = load<u32>(IOAPIC_VMM_LEVELS);
  const falls = (applied | rises) & ~levels;
  store<u32>(IOAPIC_VMM_LEVELS, (applied | rises) & levels);
  for (let pin: u32 = 0; pin < PINS; pin++) {
    if ((rises >> pin) & 1) {
      setPin(pin, false);
      setPin(pin, true);
    }
    if ((falls >> pin) & 1) setPin(pin, false);
  }
}

export function endLevelInterrupt(vector: u32): void {
  // A device in the VMM may have lowered its line during the exit that serviced it.
  takeVmmLines();
  for (let pin: u32 = 0; pin < PINS; pin++) {
    const entry = load<u32>(entryOf(pin));
    if ((entry & 0xff) != vector || !(entry & REMOTE_IRR)) continue;
    store<u32>(entryOf(pin), entry & ~REMOTE_IRR);
    resendIfHeld(pin);
  }
}

export function isIoapicAddress(gpa: u64): bool {
  return gpa >> 12 == ADDRESS >> 12;
}

export function readIoapic(offset: u32): u32 {
  const index = load<u32>(IOAPIC_SELECT);
  if (offset == SELECT) return index;
  if (offset != WINDOW) return 0;
  if (index == INDEX_ID || index == INDEX_ARBITRATION) return load<u32>(IOAPIC_ID);
  if (index == INDEX_VERSION) return ((PINS - 1) << 16) | VERSION;
  const half = index - INDEX_ENTRIES;
  return half < PINS * 2 ? load<u32>(IOAPIC_ENTRIES + half * 4) : 0;
}

function writeWindow(index: u32, value: u32): void {
  if (index == INDEX_ID) store<u32>(IOAPIC_ID, value & 0x0f00_0000);
  const half = index - INDEX_ENTRIES;
  if (half >= PINS * 2) return;
  const pin = half >> 1;
  if (half & 1) {
    store<u32>(entryOf(pin), value & 0xff00_0000, 4);
  } else {
    // Switching to edge mode clears the remote IRR, which is how drivers end a stuck interrupt.
    const remote = value & LEVEL_TRIGGERED ? load<u32>(entryOf(pin)) & REMOTE_IRR : 0;
    store<u32>(entryOf(pin), (value & WRITABLE) | remote);
  }
  resendIfHeld(pin);
}

export function writeIoapic(offset: u32, value: u32): void {
  if (offset == SELECT) store<u32>(IOAPIC_SELECT, value & 0xff);
  else if (offset == WINDOW) writeWindow(load<u32>(IOAPIC_SELECT), value);
  else if (offset == EOI) endLevelInterrupt(value & 0xff);
}
