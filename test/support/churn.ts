// Starts and stops machines in every way that there is, in Node or in a page.
import { Machine, type MachineOptions } from "tabvisor";
import { migrated, restored } from "./cycling.ts";

/** The machines that have been stopped and not yet collected. */
const uncollected = new Set<WeakRef<Machine>>();

async function ready(options: MachineOptions): Promise<Machine> {
  const vm = await Machine.start(options);
  uncollected.add(new WeakRef(vm));
  await vm.console.waitFor("filled");
  return vm;
}

async function fails(starting: Promise<Machine>): Promise<undefined> {
  if (await starting.catch(() => undefined)) throw new Error("a machine started that should not have");
}

const WAYS: ((options: MachineOptions) => Promise<Machine | undefined>)[] = [
  ready,
  async (options) => restored(await ready(options), true),
  async (options) => migrated(await ready({ ...options, paravisor: true })),
  async (options) => {
    const vm = await ready({ ...options, paravisor: true });
    await vm.service({ deadlineMs: 120_000 });
    return vm;
  },
  (options) => fails(Machine.start({ ...options, disks: ["missing.img"] })),
  (options) => {
    const cancel = new AbortController();
    return fails(Machine.start({ ...options, signal: cancel.signal, onProgress: () => cancel.abort() }));
  },
];

/** `kernel` holds the bytes of `FILLING`. Each round starts 8 machines, 2 of which fail to. */
export async function churn(kernel: readonly number[], rounds: number): Promise<void> {
  for (let round = 0; round < rounds; round++) {
    for (const way of WAYS) {
      const vm = await way({ kernel: Uint8Array.from(kernel), memory: "128M", disks: ["mem:1M"], shares: ["mem:"] });
      if (vm) uncollected.add(new WeakRef(vm));
      await vm?.stop();
    }
  }
}

export function uncollectedMachines(): number {
  for (const machine of uncollected) if (!machine.deref()) uncollected.delete(machine);
  return uncollected.size;
}
