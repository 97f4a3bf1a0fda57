// The lock that a processor holds while it uses the I/O APIC or the UARTs.

import { DEVICE_LOCK } from "../../../src/abi/hv-shared";
import { comeBack, goAway } from "../vp/presence";
import { lock, tryLock, unlock } from "./mutex";
import { otherVps } from "./processors";

export function lockDevices(): void {
  if (!otherVps || tryLock(DEVICE_LOCK)) return;
  // The holder may be waiting for the VMM, and then needs the turn.
  goAway();
  lock(DEVICE_LOCK);
  comeBack();
}

export function unlockDevices(): void {
  if (otherVps) unlock(DEVICE_LOCK);
}
