/** A timer that is given more fires at once. */
export const LONGEST_TIMER_MS = 2 ** 31 - 1;
