// The header of a ring that has one writer and one reader. Its two indices count up, and wrap at 2^32.

export const RING_WRITE = 0;
export const RING_READ = 4;
/** The writer sets this to 1 to be woken when there is room. */
export const RING_WANTS_ROOM = 8;
export const RING_DATA = 64;
