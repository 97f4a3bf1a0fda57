import { join } from "node:path";
import { ROOT, run, start } from "./command.ts";

export const GDB_SCRIPT = join(ROOT, "bin/tabvisor-gdb.py");

/** Makes an ELF program with symbols, whose code starts at `address`, from AT&T source. Returns its path. */
export async function link(path, source, address) {
  const assembled = await run("as", ["-o", `${path}.o`], { input: source });
  const linked = await run("ld", ["-N", `-Ttext=${address.toString(16)}`, "-e", `0x${address.toString(16)}`, "-o", path, `${path}.o`]);
  if (assembled.code || linked.code) throw new Error(assembled.stderr + linked.stderr);
  return path;
}

/** A command that prints the lines of /proc/kallsyms for some symbols, after that for `_text`. */
export const kallsyms = (...names) => `grep -wE '${["_text", ...names].join("|")}' /proc/kallsyms`;

/** Turns the output of `kallsyms` into symbols, each with its `address` and its `offset` from `_text`. */
export function readKallsyms(output) {
  const symbols = Array.from(output.matchAll(/^(\w{16}) \w (\w+)$/gm), ([, digits, name]) => [name, BigInt(`0x${digits}`)]);
  const { _text: text } = Object.fromEntries(symbols);
  return Object.fromEntries(symbols.map(([name, address]) => [name, { address, offset: address - text }]));
}

/** Where Linux is linked, and where it runs without KASLR. */
export const LINKED_TEXT = 0xffff_ffff_8100_0000n;

/** Makes a stand-in for vmlinux, which has the symbols of `readKallsyms` at the addresses that they were linked for, and zeros for code. */
export function fakeVmlinux(path, symbols) {
  const labels = Object.entries(symbols).map(([name, { offset }]) => `.globl ${name}\n${name} = _text + ${offset}`);
  const size = Math.max(...Object.values(symbols).map(({ offset }) => Number(offset))) + 16;
  const source = [".globl _text", "_text:", ...labels.filter((label) => !label.startsWith(".globl _text\n")), `.fill ${size}\n`];
  return link(path, source.join("\n"), LINKED_TEXT);
}

/** Starts a gdb that attaches to a port, runs the commands and quits. `ended` resolves to all that it has printed. */
export function startGdb(port, commands, { before = [], ...options } = {}) {
  const script = [`target remote 127.0.0.1:${port}`, ...commands].flatMap((command) => ["-ex", command]);
  const { child, ended } = start("sh", ["-c", 'exec gdb -nx -batch "$@" 2>&1', "gdb", ...before, ...script], options);
  return { child, ended: ended.then(({ stdout }) => stdout) };
}

export const gdb = (...args) => startGdb(...args).ended;

/** The values that `print` has shown, in order. */
export const printed = (output) => output.match(/(?<=^\$\d+ = ).*/gm) ?? [];
