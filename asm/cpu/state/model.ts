// Which processor this is. The host chooses before the instruction table is built, and the choice never changes.

/** The processor is at the level x86-64-v3. Otherwise it is at x86-64-v2, and lacks all that the v3 model adds. */
export let isV3: bool = false;

export function setModel(level: u32): void {
  isV3 = level >= 3;
}
