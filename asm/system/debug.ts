// The hooks of MODE_CAREFUL, in which the processor runs one instruction at a time.

/** Before the instruction at a linear address is fetched. It may raise a fault. */
export function beforeCarefulStep(_address: u64): void {}

/** After an instruction that started in MODE_CAREFUL and did not fault. */
export function afterCarefulStep(): void {}

/** For each data access. */
export function watchAccess(_address: u64, _length: u32, _write: bool): void {}
