// The decoded form of an instruction, which the interpreter runs and the JIT translates.

/** The location of an operand that is in memory. */
export const IN_MEMORY: usize = 0;
/** The location of an operand that the form does not have. */
export const NO_OPERAND: usize = 1;

// The bits of `Instruction.prefixes`. The low four are those of a REX prefix.
export const REX_B: u32 = 1;
export const REX_X: u32 = 2;
export const REX_R: u32 = 4;
export const REX_W: u32 = 8;
export const PREFIX_LOCK: u32 = 0x10;
/** F3. */
export const PREFIX_REP: u32 = 0x20;
/** F2. */
export const PREFIX_REPNE: u32 = 0x40;
export const PREFIX_REX: u32 = 0x80;
/** No instruction has both repeat prefixes, so together they stand for a VEX prefix. */
export const PREFIX_VEX: u32 = PREFIX_REP | PREFIX_REPNE;

export const INSTRUCTION_SIZE: u32 = 40;
export const MAX_LENGTH: u32 = 15;
export const FIRST_HANDLER: u32 = 64;

/** A decoded instruction. It does not depend on its address, and may be run any number of times. */
@unmanaged
export class Instruction {
  /** Its shortcut in the interpreter, or else FIRST_HANDLER plus its handler's index in the module's function table. */
  dispatch!: u16;
  /** Its row in the instruction table. */
  form!: u16;
  /**
   * Where the first two operands are, in the manual's order: IN_MEMORY, NO_OPERAND, or an address in the
   * shared memory. That is a general, XMM, MMX or segment register's, or that of `immediate`.
   */
  first!: u32;
  second!: u32;
  length!: u8;
  /** Of the first and of the second operand, in bytes. Without a sized first operand, `size` is `operandSize`. */
  size!: u8;
  secondSize!: u8;
  /** What the mode and the prefixes select: 2, 4 or 8. */
  operandSize!: u8;
  addressSize!: u8;
  /** The memory operand's registers, as offsets from GPR. Its index is shifted left by `scale`. */
  base!: u8;
  index!: u8;
  scale!: u8;
  /** The memory operand's segment. Without one, it is DS or the override. */
  segment!: u8;
  prefixes!: u8;
  /** The last byte of the opcode. */
  opcode!: u8;
  modrm!: u8;
  /** Or the second immediate, of ENTER and of a far pointer. */
  displacement!: i64;
  immediate!: i64;

  @inline get isVex(): bool {
    return (this.prefixes & PREFIX_VEX) == PREFIX_VEX;
  }

  /**
   * The source that only a VEX prefix can add, which is a register. A form without one has `first` here, as its SSE form
   * would use that. It lies in the upper half of `immediate`, of which such an instruction uses only one byte.
   */
  @inline get third(): u32 {
    return load<u32>(changetype<usize>(this), offsetof<Instruction>("immediate") + 4);
  }

  @inline set third(location: u32) {
    store<u32>(changetype<usize>(this), location, offsetof<Instruction>("immediate") + 4);
  }

  /** ModRM.reg with REX.R: the number of a control or debug register. */
  @inline get regField(): u32 {
    return ((<u32>this.modrm >> 3) & 7) | ((<u32>this.prefixes & REX_R) << 1);
  }

  @inline get next(): Instruction {
    return changetype<Instruction>(changetype<usize>(this) + INSTRUCTION_SIZE);
  }

  @inline isImmediate(location: usize): bool {
    return location == changetype<usize>(this) + offsetof<Instruction>("immediate");
  }
}

export type Handler = (i: Instruction) => void;
