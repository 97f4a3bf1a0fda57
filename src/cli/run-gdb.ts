// What `run --gdb` adds to a run.

import { once } from "node:events";
import { join } from "node:path";
import { PACKAGE } from "../host/node-guests.ts";
import type { Machine } from "../machine/machine.ts";
import { warn } from "./exit.ts";

const SCRIPT = join(PACKAGE, "bin/tabvisor-gdb.py");

/** Prints the command that attaches gdb. It does not wait, because the caller must listen to the console before any other turn. */
export function announceGdb(vm: Machine): void {
  if (vm.config.gdb === undefined) return;
  const script = /^[\w./@+-]+$/.test(SCRIPT) ? SCRIPT : `'${SCRIPT.replaceAll("'", "'\\''")}'`;
  vm.inspect("gdb/port").then(
    (port) => warn(`to attach, run: gdb vmlinux -x ${script} -ex 'target remote 127.0.0.1:${Number(port)}'`),
    () => undefined,
  );
}

/** Keeps a crashed machine until gdb has looked at it and left, a signal comes, or the time runs out. */
export async function keepForGdb(vm: Machine, interrupt: AbortSignal): Promise<void> {
  if (vm.config.gdb === undefined || vm.state !== "crashed" || interrupt.aborted) return;
  warn("the guest has crashed, and its machine stays until gdb detaches");
  await Promise.race([vm.debugger.untilGdbLeaves().catch(() => undefined), once(interrupt, "abort")]);
}
