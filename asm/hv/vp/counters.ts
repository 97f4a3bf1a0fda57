/** Adds one to a `COUNT_*` counter. */
@inline
export function count(counter: usize): void {
  store<u64>(counter, load<u64>(counter) + 1);
}
