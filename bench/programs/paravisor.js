// Runs beside a machine with a paravisor, in Node or on the page.

/** The blackout of each servicing, while the guest keeps its disk busy. */
export async function measure(vm, count) {
  const reading = new AbortController();
  const load = vm
    .exec("while :; do dd if=/dev/sdb of=/dev/null bs=64k iflag=direct 2> /dev/null; done", { signal: reading.signal })
    .catch(() => undefined);
  const blackouts = [];
  while (blackouts.length < count) blackouts.push((await vm.service()).blackoutMs);
  reading.abort();
  await load;
  return blackouts;
}
