const KEY_SIZE = 512;
const RECORD_SIZE = KEY_SIZE + 2048;

const textOf = (field: Buffer): string => field.toString("utf8", 0, field.indexOf(0));

/** The host's pairs, as the guest's daemon has stored them. */
export async function pairsInGuest(vm) {
  const pool = Buffer.from(await new Response(vm.spawn(["cat", "/var/lib/hyperv/.kvp_pool_0"]).stdout).arrayBuffer());
  return Array.from({ length: pool.length / RECORD_SIZE }, (_, index) => {
    const record = pool.subarray(index * RECORD_SIZE, (index + 1) * RECORD_SIZE);
    return [textOf(record), textOf(record.subarray(KEY_SIZE))];
  });
}
