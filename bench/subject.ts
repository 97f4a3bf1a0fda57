import type { GuestName } from "../src/guests/manifest.ts";

/** The "baseline" is another checkout of tabvisor, in Node. It takes part only with --baseline. "v2" is Node with that model of processor. */
export const SUBJECT_NAMES = ["node", "v2", "baseline", "chromium", "firefox", "qemu", "host"] as const;
export type SubjectName = (typeof SUBJECT_NAMES)[number];

export const MEMORY_MIB = 512;
/** Every emulator gets this command line, so none pays for the kernel's defences against speculation. */
export const CMDLINE = "console=ttyS0 root=/dev/sda rw mitigations=off";

export interface MachineSpec {
  guest: GuestName;
  /** Further options of `Machine.start`, of which QEMU takes only `cpus`, `kernel`, `initrd`, `disks` that are `FORMAT:PATH` with any `,nvme`, and any `net` as its user network. */
  options?: Record<string, unknown>;
  /** Parameters for the page's URL, for tabvisor in a browser. */
  query?: string;
  /** Further environment variables, for tabvisor in Node. */
  env?: Record<string, string>;
  /** QEMU's model of processor. The default is Nehalem, which is x86-64-v2. */
  qemuCpu?: string;
}

/** A cold machine that runs one shell. */
export interface Running {
  /** When the machine was asked for, by `performance.now()`. */
  startedAt: number;
  /** The process that holds the machine, or its ancestor. */
  pid: number;
  write(input: string): void;
  /** Only tabvisor has an inspect tree. */
  inspect?(path: string): Promise<unknown>;
  /** Only for tabvisor: loads a module beside the machine, and gives the result of its `measure(vm, argument)`. */
  measure?(source: string, argument: unknown): Promise<unknown>;
  stop(): Promise<void>;
}

export interface Listener {
  /** What the shell writes to its standard output or error. */
  output(text: string): void;
  /** The shell or its machine has ended. */
  ended(cause: string): void;
}

export type Start = (spec: MachineSpec, listener: Listener) => Promise<Running>;

export function machineOptions({ guest, options }: MachineSpec): Record<string, unknown> {
  return { guest, cmdline: CMDLINE, memory: `${MEMORY_MIB}M`, shares: [], ...options };
}
