// WebAssembly's encoding: the types and the opcodes that the JIT emits.

export const VOID: u32 = 0x40;
export const TYPE_I32: u32 = 0x7f;
export const TYPE_I64: u32 = 0x7e;
export const TYPE_F32: u32 = 0x7d;
export const TYPE_F64: u32 = 0x7c;
export const TYPE_V128: u32 = 0x7b;

export const UNREACHABLE: u32 = 0x00;
export const BLOCK: u32 = 0x02;
export const LOOP: u32 = 0x03;
export const IF: u32 = 0x04;
export const ELSE: u32 = 0x05;
export const END: u32 = 0x0b;
export const BR: u32 = 0x0c;
export const BR_IF: u32 = 0x0d;
export const BR_TABLE: u32 = 0x0e;
export const RETURN: u32 = 0x0f;
export const CALL: u32 = 0x10;
export const RETURN_CALL: u32 = 0x12;
export const RETURN_CALL_INDIRECT: u32 = 0x13;
export const DROP: u32 = 0x1a;
export const SELECT: u32 = 0x1b;
export const LOCAL_GET: u32 = 0x20;
export const LOCAL_SET: u32 = 0x21;
export const LOCAL_TEE: u32 = 0x22;

export const I32_LOAD: u32 = 0x28;
export const I64_LOAD: u32 = 0x29;
export const I32_LOAD8_S: u32 = 0x2c;
export const I32_LOAD8_U: u32 = 0x2d;
export const I32_LOAD16_S: u32 = 0x2e;
export const I32_LOAD16_U: u32 = 0x2f;
export const I64_LOAD8_S: u32 = 0x30;
export const I64_LOAD8_U: u32 = 0x31;
export const I64_LOAD16_S: u32 = 0x32;
export const I64_LOAD16_U: u32 = 0x33;
export const I64_LOAD32_S: u32 = 0x34;
export const I64_LOAD32_U: u32 = 0x35;
export const I32_STORE: u32 = 0x36;
export const I64_STORE: u32 = 0x37;
export const I32_STORE8: u32 = 0x3a;
export const I32_STORE16: u32 = 0x3b;
export const I32_CONST: u32 = 0x41;
export const I64_CONST: u32 = 0x42;

// These are the i32 forms. `sized` in code.ts picks the i64 form for a size of 8.
export const EQZ: u32 = 0x45;
export const EQ: u32 = 0x46;
export const NE: u32 = 0x47;
export const LT_S: u32 = 0x48;
export const LT_U: u32 = 0x49;
export const GT_S: u32 = 0x4a;
export const GT_U: u32 = 0x4b;
export const LE_S: u32 = 0x4c;
export const LE_U: u32 = 0x4d;
export const GE_S: u32 = 0x4e;
export const GE_U: u32 = 0x4f;
export const CLZ: u32 = 0x67;
export const CTZ: u32 = 0x68;
export const POPCNT: u32 = 0x69;
export const ADD: u32 = 0x6a;
export const SUB: u32 = 0x6b;
export const MUL: u32 = 0x6c;
export const DIV_S: u32 = 0x6d;
export const DIV_U: u32 = 0x6e;
export const AND: u32 = 0x71;
export const OR: u32 = 0x72;
export const XOR: u32 = 0x73;
export const SHL: u32 = 0x74;
export const SHR_S: u32 = 0x75;
export const SHR_U: u32 = 0x76;
export const ROTL: u32 = 0x77;
export const ROTR: u32 = 0x78;

export const WRAP: u32 = 0xa7;
export const EXTEND_S: u32 = 0xac;
export const EXTEND_U: u32 = 0xad;
export const I32_EXTEND8_S: u32 = 0xc0;
export const I32_EXTEND16_S: u32 = 0xc1;

export const SIMD_PREFIX: u32 = 0xfd;
export const V128_LOAD: u32 = 0x00;
export const V128_STORE: u32 = 0x0b;

// These are the i32 forms. The forms for i64, for a byte and for two bytes follow each, in that order.
export const ATOMIC_PREFIX: u32 = 0xfe;
export const ATOMIC_ADD: u32 = 0x1e;
export const ATOMIC_SUB: u32 = 0x25;
export const ATOMIC_AND: u32 = 0x2c;
export const ATOMIC_OR: u32 = 0x33;
export const ATOMIC_XOR: u32 = 0x3a;
export const ATOMIC_EXCHANGE: u32 = 0x41;
export const ATOMIC_COMPARE_EXCHANGE: u32 = 0x48;
