/** `setTimeout` and `setInterval` fire at once if their delay is longer than this. */
export const LONGEST_TIMER_MS = 2 ** 31 - 1;
