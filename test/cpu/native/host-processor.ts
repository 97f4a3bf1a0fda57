// Runs cases on this machine's processor. The stream to the runner is a `struct setup` and then, for each
// case, a register record and its patches. The stream back is a record and its patches for each outcome.

import { execFileSync, spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, mkdirSync, readFileSync, renameSync } from "node:fs";
import { dirname } from "node:path";
import { fileURLToPath } from "node:url";
import { BACKGROUND, type Case, LDT, LOCAL, type Outcome, type Patch, plainCase, PROTECTIONS, USER_CODE_32, VIEWS } from "../arena.ts";
import { AT, FLAGS, RECORD_SIZE, Registers } from "../registers.ts";

const SOURCE = fileURLToPath(new URL("runner.c", import.meta.url));
const OPTIONS = [
  "-O2",
  "-Wall",
  "-Werror",
  "-static-pie",
  "-nostdlib",
  "-ffreestanding",
  "-fno-stack-protector",
  "-fno-strict-aliasing",
  "-fcf-protection=none",
  "-mgeneral-regs-only",
];
const [MAX_VIEWS, MAX_LDT] = [4, 16];

let runner: string | undefined;

function buildRunner(): string {
  const hash = createHash("sha256").update(readFileSync(SOURCE)).update(OPTIONS.join()).digest("hex").slice(0, 12);
  const path = fileURLToPath(new URL(`../../../build/native-runner-${hash}`, import.meta.url));
  if (!existsSync(path)) {
    mkdirSync(dirname(path), { recursive: true });
    // Test files run side by side, and none may see half a program.
    const partial = `${path}.${process.pid}`;
    execFileSync("gcc", [...OPTIONS, SOURCE, "-o", partial]);
    renameSync(partial, path);
  }
  return path;
}

function setup(): Uint8Array[] {
  const tables = new BigUint64Array(MAX_VIEWS + MAX_LDT);
  tables.set(VIEWS);
  tables.set(LDT, MAX_VIEWS);
  return [new Uint8Array(tables.buffer), Uint8Array.from(PROTECTIONS), BACKGROUND];
}

function encode({ registers, patches }: Case): Uint8Array {
  const bytes = Buffer.allocUnsafe(patches.reduce((size, patch) => size + 4 + patch.bytes.length, RECORD_SIZE));
  bytes.set(registers.bytes);
  bytes.writeUInt16LE(patches.length, AT.patches);
  let at = RECORD_SIZE;
  for (const patch of patches) {
    at = bytes.writeUInt16LE(patch.bytes.length, bytes.writeUInt16LE(patch.offset, at));
    bytes.set(patch.bytes, at);
    at += patch.bytes.length;
  }
  return bytes;
}

function decode(stream: Buffer): Outcome[] {
  const outcomes: Outcome[] = [];
  for (let at = 0; at < stream.length;) {
    const registers = new Registers(stream.subarray(at, (at += RECORD_SIZE)));
    const changes: Patch[] = [];
    for (let count = registers.bytes.readUInt16LE(AT.patches); count > 0; count--) {
      const [offset, length] = [stream.readUInt16LE(at), stream.readUInt16LE(at + 2)];
      changes.push({ offset, bytes: stream.subarray(at + 4, (at += 4 + length)) });
    }
    outcomes.push({ registers, changes });
  }
  return outcomes;
}

export function runOnHost(cases: readonly Case[]): Outcome[] {
  runner ??= buildRunner();
  const input = Buffer.concat([...setup(), ...cases.map(encode)]);
  const { status, signal, stdout, stderr } = spawnSync(runner, { input, maxBuffer: Infinity, timeout: 60_000 });
  if (status !== 0) throw new Error(`the native runner ended with ${signal ?? status}: ${stderr}`);
  return decode(stdout);
}

const cpuinfo = process.platform === "linux" ? readFileSync("/proc/cpuinfo", "latin1") : "";

export const hostIsIntel = cpuinfo.includes("GenuineIntel");

/** By the names in /proc/cpuinfo. */
export const hostFeatures: ReadonlySet<string> = new Set(/^flags\s*: (.*)/m.exec(cpuinfo)?.[1]?.split(" "));

/** Why this machine cannot be the reference, if it cannot. A runner that does not build is an error. */
export const noHost = process.platform === "linux" && process.arch === "x64" ? undefined : "the host is not Linux on x86-64";

function hasSegments(): boolean {
  // LAR EAX, EAX for a selector of the LDT, and for that of 32-bit code.
  const probes = [LOCAL.code32, USER_CODE_32].map((selector) => {
    const probe = plainCase(Uint8Array.of(0x0f, 0x02, 0xc0));
    probe.registers.set("rax", BigInt(selector));
    return probe;
  });
  return runOnHost(probes).every(({ registers }) => registers.flags & FLAGS.zf);
}

/** Some kernels and hypervisors give a process no LDT and no 32-bit code. Then only flat, 64-bit cases can run. */
export const hostHasSegments = !noHost && hasSegments();

/** What a run on this machine does not prove, if anything. */
export const hostWarning = noHost
  ? `The processor is not compared with the host's: ${noHost}.`
  : hostHasSegments
    ? undefined
    : "Only flat, 64-bit code is compared with the host's processor: the host has no other segments.";
