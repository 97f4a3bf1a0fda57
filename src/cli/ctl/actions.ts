// What `tabvisor ctl` can ask of a machine. These functions run in the machine's process, and their input and results are JSON.
import type { KvpPoolName } from "../../devices/integration/kvp.ts";
import type { ExportOptions } from "../../devices/storage/api.ts";
import type { CopyOptions } from "../../machine/copy-in.ts";
import type { Machine } from "../../machine/machine.ts";
import type { NetFaults } from "../../net/faults.ts";
import { serveCommand } from "./exec.ts";
import type { Link } from "./link.ts";
import { serveSocket } from "./vsock.ts";

export interface Context {
  readonly vm: Machine;
  readonly link: Link;
  /** Resolves when the run is over, and the machine's name and files are free. It rejects if data was lost. */
  readonly ended: Promise<void>;
}

/** For an action that the guest must answer. It tells the caller why it is waiting, if the guest is paused. */
function askingGuest<Input, Result>(action: (context: Context, input: Input) => Promise<Result>): typeof action {
  return (context, input) => {
    if (context.vm.state === "paused") context.link.send("warning", "the machine is paused, so this waits until it is resumed");
    return action(context, input);
  };
}

export const ACTIONS = {
  exec: askingGuest(serveCommand),
  vsock: askingGuest(serveSocket),
  inspect: ({ vm }, { path, depth }: { path?: string; depth?: number }) => vm.inspect(path, { depth }),
  pause: ({ vm }) => vm.pause(),
  resume: ({ vm }) => vm.resume(),
  save: ({ vm }, { file, consistent }: { file: string; consistent?: boolean }) => vm.saveTo(file, { consistent }),
  copyIn: askingGuest(({ vm }, { file, path, ...options }: { file: string; path: string } & CopyOptions) => vm.copyIn(file, path, options)),
  setMemory: askingGuest(({ vm }, size: number) => vm.memory.setTarget(size)),
  dump: ({ vm }, file: string) => vm.dump(file),
  screenshot: ({ vm }, file: string) => vm.screen.saveTo(file),
  nmi: ({ vm }) => vm.nmi(),
  listDisks: ({ vm }) => vm.disks.list(),
  addDisk: ({ vm }, disk: string) => vm.disks.add(disk),
  removeDisk: ({ vm }, lun: number) => vm.disks.remove(lun),
  resizeDisk: ({ vm }, { lun, size, shrink }: { lun: number; size: number; shrink?: boolean }) => vm.disks.resize(lun, size, { shrink }),
  exportDisk: ({ vm }, { lun, file, ...options }: { lun: number; file: string } & Pick<ExportOptions, "format" | "consistent">) =>
    vm.disks.exportTo(lun, file, options),
  listNics: ({ vm }) => vm.net.list(),
  addNic: ({ vm }, net: string) => vm.net.add(net),
  removeNic: ({ vm }, nic: number) => vm.net.remove(nic),
  setLink: ({ vm }, { nic, isUp }: { nic: number; isUp: boolean }) => vm.net.setLink(nic, isUp),
  setNicFaults: ({ vm }, { nic, faults }: { nic: number; faults: NetFaults }) => vm.net.setFaults(nic, faults),
  listPairs: askingGuest(({ vm }, pool: KvpPoolName) => vm.kvp.list(pool)),
  setPair: askingGuest(({ vm }, { key, value }: { key: string; value: string }) => vm.kvp.set(key, value)),
  deletePair: askingGuest(({ vm }, key: string) => vm.kvp.delete(key)),
  restart: ({ vm }) => vm.restart(),
  reset: ({ vm }) => vm.reset(),
  shutdown: ({ vm, ended }) => vm.shutdown().then(() => ended),
  stop: ({ vm, ended }) => vm.stop({ sync: true }).then(() => ended),
} satisfies Record<string, (context: Context, input: never) => Promise<unknown>>;
