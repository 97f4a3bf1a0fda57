// What the paravisor's panel can do with a machine.
import { signal } from "@preact/signals";
import type { Machine, ServiceResult } from "../../src/index.ts";
import { inspect } from "../inspect.ts";
import { session } from "../session.ts";

/** With a hang in the save, servicing gives up after this time, because the usual ten seconds are too long to watch. */
const DEADLINE_WITH_HANG_MS = 3000;
const READ_FOR_EVER = "while dd if=/dev/sda of=/dev/null bs=64k count=512 iflag=direct 2> /dev/null; do :; done";

/** The machine whose guest is reading its disk at the page's request. The reading continues while the panel is closed. */
export const diskLoad = signal<{ vm: Machine; stop(): void }>();

export function setDiskLoad(vm: Machine, on: boolean): void {
  diskLoad.value?.stop();
  diskLoad.value = undefined;
  if (!on) return;
  const reading = new AbortController();
  const stop = (): void => reading.abort();
  diskLoad.value = { vm, stop };
  void session.attempt(async () => {
    try {
      await vm.exec(READ_FOR_EVER, { signal: reading.signal });
    } catch (error) {
      if (!reading.signal.aborted && !vm.halt) throw error;
    } finally {
      if (diskLoad.value?.stop === stop) diskLoad.value = undefined;
    }
  });
}

export async function injectHang(vm: Machine): Promise<void> {
  await vm.update("paravisor/fault", "hang");
}

export async function setHangInSave(vm: Machine, on: boolean): Promise<void> {
  await vm.update("paravisor/fault", on ? "hang-in-save" : "none");
}

export async function service(vm: Machine): Promise<ServiceResult> {
  return vm.service((await inspect(vm, "paravisor/fault")) === "hang-in-save" ? { deadlineMs: DEADLINE_WITH_HANG_MS } : {});
}
