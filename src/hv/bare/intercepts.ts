// The intercepts of the `tabvisor/partition` API: what ends a run, and how the caller answers a read.
import { GPR, R8, RAX, RCX, RDX, RIP } from "../../abi/vp.ts";
import * as abi from "../../abi/mailbox.ts";
import type { ReadonlyRegisters, Registers } from "../registers.ts";
import type { Exit } from "../vp.ts";

/** A read has not happened yet: the next run repeats the instruction, with the value given to `complete`. */
type Access<Value> = { access: "write"; size: number; value: Value } | { access: "read"; size: number; complete(value: Value): void };

/** Why a run ended. The processor is then between two instructions. */
export type Intercept =
  | ({ kind: "port"; port: number } & Access<number>)
  | ({ kind: "mmio"; gpa: number } & Access<bigint>)
  /** No region allows the access. The next run tries the instruction again. */
  | { kind: "unmapped"; gpa: number; access: "read" | "write" | "execute" }
  /** The arguments are RCX, RDX and R8. `complete` sets RAX, which otherwise says that there is no such call. */
  | { kind: "hypercall"; code: number; control: bigint; input: bigint; output: bigint; complete(result: bigint): void }
  /** The next run goes on after the HLT. */
  | { kind: "halt" }
  /** The run's signal was aborted. */
  | { kind: "cancelled" }
  | { kind: "reset" | "crash" | "triple-fault"; message: string };

interface Answer {
  readonly exit: Exit;
  /** The registers of the instruction that asked. */
  readonly asker: string;
  value: bigint;
  used: boolean;
}

const ACCESSES = ["read", "write", "execute"] as const;
const INVALID_HYPERCALL_CODE = 2n;

function sameRead(a: Exit, b: Exit): boolean {
  return a.kind === b.kind && a.address === b.address && a.size === b.size;
}

/** The general registers and RIP, by which an instruction is known when it starts again. */
function fingerprint(registers: ReadonlyRegisters): string {
  return Array.from({ length: (RIP - GPR) / 8 + 1 }, (_, index) => registers.word(GPR + index * 8)).join();
}

/** Turns exits, which come in the middle of an instruction, into intercepts, which come between two. */
export class Interceptor {
  /** One instruction can cause several, as a string instruction does. */
  readonly queue: Intercept[] = [];
  readonly #pause: () => void;
  /** For the abandoned instruction, which may read several addresses. */
  #answers: Answer[] = [];

  constructor(pause: () => void) {
    this.#pause = pause;
  }

  /** Returns the exit's answer, or undefined to abandon the instruction. */
  take(exit: Exit): bigint | undefined {
    const { kind, address, size, value } = exit;
    if (kind === abi.EXIT_PORT_READ || kind === abi.EXIT_MMIO_READ) return this.#read(exit);
    if (kind === abi.EXIT_UNMAPPED) return this.#abandon(exit, { kind: "unmapped", gpa: address, access: ACCESSES[Number(value)]! });
    if (kind === abi.EXIT_PORT_WRITE) this.#report({ kind: "port", port: address, access: "write", size, value: Number(value) });
    else if (kind === abi.EXIT_MMIO_WRITE) this.#report({ kind: "mmio", gpa: address, access: "write", size, value });
    else this.#report(this.#hypercall(exit.vp.heldRegisters));
    return 0n;
  }

  #read(exit: Exit): bigint | undefined {
    const asker = fingerprint(exit.vp.registers);
    this.#answers = this.#answers.filter((answer) => answer.asker === asker);
    const known = this.#answers.find((answer) => sameRead(answer.exit, exit));
    if (known && !known.used) {
      known.used = true;
      return known.value;
    }
    // To read an address again, the instruction must have finished and come round again.
    if (known) this.#answers = [];
    const answer = { exit, asker, value: -1n, used: false };
    this.#answers.push(answer);
    const { address, size } = exit;
    const read = { access: "read", size, complete: (value: number | bigint): void => void (answer.value = BigInt(value)) } as const;
    return this.#abandon(
      exit,
      exit.kind === abi.EXIT_PORT_READ ? { kind: "port", port: address, ...read } : { kind: "mmio", gpa: address, ...read },
    );
  }

  #hypercall(registers: Registers): Intercept {
    const [control, input, output] = [registers.word(RCX), registers.word(RDX), registers.word(R8)];
    const complete = (result: bigint): void => registers.setWord(RAX, result);
    complete(INVALID_HYPERCALL_CODE);
    return { kind: "hypercall", code: Number(control & 0xffffn), control, input, output, complete };
  }

  #abandon(exit: Exit, intercept: Intercept): undefined {
    const asker = fingerprint(exit.vp.registers);
    for (const answer of this.#answers) if (answer.asker === asker) answer.used = false;
    this.#report(intercept);
    return undefined;
  }

  #report(intercept: Intercept): void {
    this.queue.push(intercept);
    this.#pause();
  }
}
