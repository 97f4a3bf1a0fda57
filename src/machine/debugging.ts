// The owner's side of the debugger and of dumps.

import type { Remote } from "comlink";
import { locate } from "#locate";
import { ConfigError } from "../base/errors.ts";
import type { Debugger } from "../debug/debugger.ts";
import type { GdbServer } from "../debug/gdb/server.ts";
import type { Dumps } from "../vmm/dumps.ts";
import type { Workers } from "./workers.ts";

/** @internal What the page and the command line use of the debugger's core. */
export interface MachineDebugger {
  /** Calls the core in the VMM worker. */
  call<Result>(action: (core: Remote<Debugger>) => Promise<Result>): Promise<Result>;
  /** For a crashed machine with the option `gdb`: resolves once a gdb has been attached since the crash, and has left. */
  untilGdbLeaves(): Promise<void>;
}

/** @internal */
export function machineDebugger(workers: Workers): MachineDebugger {
  return {
    call: (action) => workers.call((vmm) => action(vmm.debugger as unknown as Remote<Debugger>)),
    untilGdbLeaves: () => workers.call((vmm) => (vmm.gdb as unknown as Remote<GdbServer>).untilSeen()),
  };
}

function callDumps<Result>(workers: Workers, action: (dumps: Remote<Dumps>) => Promise<Result>): Promise<Result> {
  return workers.call((vmm) => action(vmm.dumps as unknown as Remote<Dumps>));
}

export async function dumpMachine(workers: Workers, file: string | URL | FileSystemFileHandle | undefined): Promise<Blob | void> {
  if (file !== undefined && !file) throw new ConfigError("dump needs a file");
  const target = typeof file === "string" || file instanceof URL ? locate(file) : file;
  return callDumps<Blob | void>(workers, (dumps) => (target === undefined ? dumps.toBlob() : dumps.toFile(target)));
}

/** It never rejects, since the machine must be freed even if its worker has died. */
export function dumpAfterTimeout(workers: Workers): Promise<void> {
  return callDumps(workers, (dumps) => dumps.afterTimeout()).catch(() => undefined);
}
