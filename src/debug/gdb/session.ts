// One connection of gdb's, in all-stop mode. Each thread is a processor: thread 1 is the one at index 0.

import { bytesToHex, hexToBytes } from "@noble/hashes/utils.js";
import type { Halt } from "../../base/halt.ts";
import { concatBytes } from "../../base/wire.ts";
import type { Vp } from "../../hv/vp.ts";
import { type Debugger, type DebugListener, MAX_USER_TRAPS, type UserTrap } from "../debugger.ts";
import { KernelSymbols } from "./kernel-symbols.ts";
import { type MonitorContext, runMonitor } from "./monitor.ts";
import { decodeText, encodeText, frame, INTERRUPT, MAX_PACKET, parseHex } from "./packets.ts";
import { readRegister, type Register, type Target, targetOf, writeRegisters } from "./registers.ts";

const [SIGINT, SIGTRAP, SIGABRT, SIGKILL] = ["02", "05", "06", "09"];
const [BAD_REQUEST, BAD_ADDRESS] = ["E16", "E0e"];
const FEATURES = `PacketSize=${MAX_PACKET.toString(16)};QStartNoAckMode+;qXfer:features:read+;swbreak+;hwbreak+;vContSupported+`;

/** By the type in a `Z` packet: the trap, and the word by which a stop reply names it. Both kinds of breakpoint are the same here. */
const TRAP_TYPES = [
  ["execute", "swbreak"],
  ["execute", "hwbreak"],
  ["write", "watch"],
  ["read", "rwatch"],
  ["access", "awatch"],
] as const;

type GdbTrap = UserTrap & { readonly reason: string };
/** Undefined means that the reply comes later, when the guest stops. */
type Reply = string | undefined;
type Handler = (...fields: string[]) => Reply | Promise<Reply>;

export interface Peer {
  write(text: string): void;
  close(): void;
  warn(message: string): void;
}

const threadOf = (index: number): string => (index + 1).toString(16);

export class Session implements DebugListener, MonitorContext {
  readonly core: Debugger;
  vp = 0;
  physical = false;
  readonly #peer: Peer;
  readonly #symbols: KernelSymbols;
  readonly #target: Target;
  /** By the fields of the packet that set each. */
  readonly #traps = new Map<string, GdbTrap>();
  #acknowledges = true;
  #hasWarned = false;
  /** Whether gdb is waiting for the guest to stop. */
  #waiting = false;

  /** The first pattern that matches a packet decides. gdb takes the empty reply to any other as "not supported". */
  readonly #handlers: readonly [RegExp, Handler][] = [
    [/^qSupported/, () => FEATURES],
    [/^QStartNoAckMode$/, () => ((this.#acknowledges = false), "OK")],
    [/^qXfer:features:read:target\.xml:(\w+),(\w+)$/, (offset, length) => this.#describe(offset, length)],
    [/^qAttached/, () => "1"],
    [/^\?$/, () => this.#stopReply(this.core.machine.halt ? SIGABRT : SIGTRAP)],

    [/^qfThreadInfo$/, () => `m${this.#vps.map((_, index) => threadOf(index)).join(",")}`],
    [/^qsThreadInfo$/, () => "l"],
    [/^qThreadExtraInfo,(\w+)$/, (thread) => encodeText(`processor ${this.#indexOf(thread)}`)],
    [/^qC$/, () => `QC${threadOf(this.vp)}`],
    [/^T(\w+)$/, (thread) => (this.#indexOf(thread), "OK")],
    [/^H[gc](-1|\w+)$/, (thread) => ((this.vp = this.#indexOf(thread)), "OK")],

    [/^g$/, () => bytesToHex(concatBytes(this.#target.registers.map((register) => readRegister(this.#selected, register))))],
    [/^G(\w*)$/, (values) => this.#setRegisters(this.#target.registers, values)],
    [/^p(\w+)$/, (number) => bytesToHex(readRegister(this.#selected, this.#register(number)))],
    [/^P(\w+)=(\w+)$/, (number, value) => this.#setRegisters([this.#register(number)], value)],

    [/^m(\w+),(\w+)$/, (address, length) => this.#read(address, length)],
    [
      /^M(\w+),\w+:(\w*)$/,
      (address, data) => (this.core.space(this.#space).write(parseHex(address), hexToBytes(data)) ? "OK" : BAD_ADDRESS),
    ],
    // Scripts that were written for QEMU reach physical memory with these two.
    [/^qqemu\.PhyMemMode$/, () => String(Number(this.physical))],
    [/^Qqemu\.PhyMemMode:([01])$/, (mode) => ((this.physical = mode === "1"), "OK")],

    [/^Z(([0-4]),(\w+),(\w+))$/, (key, type, address, length) => this.#addTrap(key, Number(type), address, length)],
    [/^z([0-4],\w+,\w+)$/, (key) => (this.#traps.delete(key), "OK")],
    // A processor has no signals, so the one that `C` and `S` pass is dropped.
    [/^vCont\?$/, () => "vCont;c;C;s;S"],
    [/^vCont(?:;[^;]*)*?;(?:s|S\w\w)(?::(-1|\w+))?(?:;|$)/, (thread) => this.#run(this.#indexOf(thread))],
    [/^(?:s|S\w\w)$/, () => this.#run(this.vp)],
    [/^(?:c|C\w\w|vCont;.*)$/, () => this.#run()],
    [/^D/, () => this.#leave("OK", () => this.core.machine.resume())],
    [/^(?:k|vKill;.*)$/, () => this.#leave("OK", () => this.core.machine.powerOff())],

    [/^qOffsets$/, () => this.#symbols.offsets()],
    [/^qSymbol:(\w*):(\w*)$/, (value, name) => this.#lookUp(value, name)],
    [/^qRcmd,(\w*)$/, async (line) => (this.#print(await runMonitor(this, decodeText(line))), "OK")],
  ];

  constructor(core: Debugger, peer: Peer) {
    this.core = core;
    this.vp = core.machine.partition.debug.focus;
    this.#peer = peer;
    this.#target = targetOf(core.machine.partition.cpuModel);
    this.#symbols = new KernelSymbols(core);
  }

  /** Wait for the result before passing the next packet. */
  async receive(packet: string): Promise<void> {
    if (packet !== INTERRUPT && this.#acknowledges) this.#peer.write("+");
    // The machine's owner may have resumed it, even while gdb takes it for stopped.
    await this.core.pause();
    if (packet === INTERRUPT) return this.#report(this.#stopReply(SIGINT));
    const [pattern, handle] = this.#handlers.find(([known]) => known.test(packet)) ?? [/^/, (): Reply => ""];
    const answer = async (): Promise<Reply> => handle(...pattern.exec(packet)!.slice(1));
    const reply = await answer().catch(() => ((this.#waiting = false), BAD_REQUEST));
    if (reply !== undefined) this.#send(reply);
  }

  get followsKernel(): boolean {
    return this.#symbols.areLoaded;
  }

  kernelStarts(): boolean {
    const mismatch = this.#waiting && this.#symbols.mismatch();
    if (mismatch) this.#print(`Linux is starting. ${mismatch}.\n`);
    return Boolean(mismatch);
  }

  trapped(vp: number, trap: UserTrap | undefined): void {
    if (!this.#waiting) return;
    this.vp = vp;
    const details = trap && `${(trap as GdbTrap).reason}:${trap.kind === "execute" ? "" : trap.address.toString(16)};`;
    this.#report(this.#stopReply(SIGTRAP, details));
  }

  ended({ reason, message }: Halt): void {
    if (this.#waiting) this.vp = this.core.machine.partition.debug.focus;
    const reply = reason === "power-off" ? "W00" : reason === "stop" ? `X${SIGKILL}` : this.#stopReply(SIGABRT);
    this.#report(reply, `tabvisor: ${message}\n`);
  }

  get #vps(): readonly Vp[] {
    return this.core.machine.partition.vps;
  }

  get #selected(): Vp {
    return this.#vps[this.vp]!;
  }

  get #space(): number | "physical" {
    return this.physical ? "physical" : this.vp;
  }

  /** No thread, 0 and -1 leave the choice to the stub. */
  #indexOf(thread: string | undefined): number {
    if (!thread || thread === "0" || thread === "-1") return this.vp;
    const index = Number(parseHex(thread)) - 1;
    if (!this.#vps[index]) throw new RangeError("no such thread");
    return index;
  }

  #register(number: string): Register {
    const register = this.#target.registers[Number(parseHex(number))];
    if (!register) throw new RangeError("no such register");
    return register;
  }

  #setRegisters(registers: readonly Register[], values: string): string {
    return writeRegisters(this.#selected, registers, hexToBytes(values)) ? "OK" : BAD_REQUEST;
  }

  #describe(offset: string, length: string): string {
    const start = Number(parseHex(offset));
    const end = start + Number(parseHex(length));
    const { xml } = this.#target;
    return (end < xml.length ? "m" : "l") + xml.slice(start, end);
  }

  #read(address: string, length: string): string {
    return bytesToHex(this.core.read(this.#space, parseHex(address), Math.min(Number(parseHex(length)), MAX_PACKET / 2))) || BAD_ADDRESS;
  }

  #addTrap(key: string, type: number, address: string, size: string): string {
    const [kind, reason] = TRAP_TYPES[type]!;
    const length = kind === "execute" ? 1 : Number(parseHex(size));
    if (this.#traps.size >= MAX_USER_TRAPS || length === 0 || !Number.isSafeInteger(length)) return BAD_REQUEST;
    this.#traps.set(key, { kind, address: parseHex(address), length, reason });
    return "OK";
  }

  #lookUp(value: string, name: string): string {
    const reply = this.#symbols.lookUp(value, name);
    const mismatch = name && !this.#hasWarned && this.#symbols.mismatch();
    if (!mismatch) return reply;
    this.#hasWarned = true;
    this.#peer.warn(`${mismatch}. Start gdb with -x tabvisor-gdb.py, which keeps the symbols in place when lx-symbols loads them again`);
    return reply;
  }

  /** Steps the processor at an index, or else continues them all. */
  async #run(stepped?: number): Promise<Reply> {
    const { halt } = this.core.machine;
    // A guest that has crashed cannot go on, just as a process cannot after a fatal signal.
    if (halt) return this.#leave(halt.reason === "power-off" ? "W00" : `X${SIGABRT}`);
    await this.core.setTraps([...this.#traps.values()]);
    this.#waiting = true;
    if (stepped === undefined) await this.core.machine.resume();
    else this.trapped(stepped, await this.core.step(stepped));
    return undefined;
  }

  /** Sends the last reply and ends the session. `then` acts on a guest that has not ended. */
  async #leave(reply: string, then?: () => Promise<void>): Promise<Reply> {
    await this.core.setTraps([]);
    this.#send(reply);
    this.#peer.close();
    if (!this.core.machine.halt) await then?.();
    return undefined;
  }

  #stopReply(signal: string, details = ""): string {
    return `T${signal}thread:${threadOf(this.vp)};${details}`;
  }

  /** Tells gdb why the guest has stopped, if gdb is waiting for that. */
  #report(reply: string, message?: string): void {
    if (!this.#waiting) return;
    this.#waiting = false;
    if (message) this.#print(message);
    this.#send(reply);
    if (!reply.startsWith("T")) this.#peer.close();
  }

  #print(text: string): void {
    this.#send(`O${encodeText(text)}`);
  }

  #send(text: string): void {
    this.#peer.write(frame(text));
  }
}
