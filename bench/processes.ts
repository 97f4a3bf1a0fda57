// A subject's processes, and what they cost the host, from Linux's /proc.
import { closeSync, openSync, readdirSync, readFileSync, readSync } from "node:fs";
import { RAM_BASE } from "../src/abi/memory.ts";
import { MiB, PAGE_SIZE } from "../src/base/size.ts";
import { ramBase } from "../src/memory/arenas.ts";
import { MEMORY_MIB } from "./subject.ts";

/** Reads a file of /proc. The result is empty if its process has just ended. */
function read(path: string): string {
  try {
    return readFileSync(path, "utf8");
  } catch {
    return "";
  }
}

function threadsOf(pid: number): string[] {
  try {
    return readdirSync(`/proc/${pid}/task`).map((thread) => `/proc/${pid}/task/${thread}`);
  } catch {
    return [];
  }
}

function childrenOf(pid: number): number[] {
  return threadsOf(pid).flatMap((thread) => (read(`${thread}/children`).match(/\d+/g) ?? []).map(Number));
}

function family(pid: number): number[] {
  return [pid, ...childrenOf(pid).flatMap(family)];
}

/** Signals a process before it looks for its children, so that one that is stopped starts no more. */
export function signalFamily(pid: number, signal: "SIGSTOP" | "SIGCONT"): void {
  try {
    process.kill(pid, signal);
  } catch {
    // It has just ended.
  }
  for (const child of childrenOf(pid)) signalFamily(child, signal);
}

/** The processor time of a process and its descendants. */
export function cpuSeconds(pid: number): number {
  const TICKS_PER_SECOND = 100;
  return family(pid).reduce((sum, member) => {
    const [user = 0, system = 0] = read(`/proc/${member}/stat`)
      .replace(/^.*\) /s, "")
      .split(" ")
      .slice(11, 13)
      .map(Number);
    return sum + (user + system) / TICKS_PER_SECOND;
  }, 0);
}

/** In MiB: how much of a range of a process's addresses is resident. */
function residentIn(pid: number, start: bigint, bytes: number): number {
  const entries = new BigInt64Array(bytes / PAGE_SIZE);
  const file = openSync(`/proc/${pid}/pagemap`, "r");
  try {
    readSync(file, entries, 0, entries.byteLength, (start / BigInt(PAGE_SIZE)) * 8n);
  } finally {
    closeSync(file);
  }
  // The top bit of an entry says that its page is present.
  return (entries.filter((entry) => entry < 0n).length * PAGE_SIZE) / MiB;
}

/** In MiB: the guest's RAM that has been touched, and all else that is resident in the process that holds it. */
export function memoryUse(pid: number, cpus = 1): { guest: number; other: number } {
  const tables = ramBase(cpus);
  const candidates = family(pid).map((member) => {
    const mappings = [...read(`/proc/${member}/smaps`).matchAll(/^(\S+)-\S+ (\S{4}) .*\nSize: +(\d+) kB\n(?:.*\n)*?Rss: +(\d+) kB/gm)].map(
      ([, start, access, size, resident]) => ({
        start: BigInt(`0x${start}`),
        access,
        size: Number(size) / 1024,
        resident: Number(resident) / 1024,
      }),
    );
    const ram = mappings.filter(
      ({ access, size }) => access?.startsWith("rw-") && size >= MEMORY_MIB && size < 2 * MEMORY_MIB + (tables - RAM_BASE) / MiB,
    );
    // tabvisor keeps its own tables in the same mapping, below the guest's RAM.
    const touched = ram.map(
      ({ start, size, resident }) => resident - (size >= MEMORY_MIB + tables / MiB ? residentIn(member, start, tables) : 0),
    );
    const guest = Math.max(0, ...touched);
    return { guest, other: mappings.reduce((sum, { resident }) => sum + resident, 0) - guest };
  });
  return candidates.reduce((best, candidate) => (candidate.guest > best.guest ? candidate : best));
}
