// Writers in the default guest, each with its own part of a disk, that read back and compare all that they write.
import { output } from "./linux-checks.ts";

/** In KiB, one for each writer. */
const BLOCK_SIZES = [4, 16, 64, 512];

// Each round starts one block further into the random data, so that a lost or late write leaves wrong bytes.
const WRITER = `
writer() {
  round=0; count=$((1024 / $2)); start=$(($1 * count))
  while [ ! -e /dev/shm/enough ] || [ $round = 0 ]; do
    dd if=/dev/shm/random of=/dev/shm/wanted$1 bs=$2k skip=$((round % (count + 1))) count=$count status=none &&
    dd if=/dev/shm/wanted$1 of=$disk bs=$2k seek=$start oflag=direct conv=notrunc status=none &&
    dd if=$disk of=/dev/shm/found$1 bs=$2k skip=$start count=$count iflag=direct status=none &&
    [ "$(md5sum < /dev/shm/wanted$1)" = "$(md5sum < /dev/shm/found$1)" ] || echo "writer $1 failed in round $round" >> /dev/shm/failures
    round=$((round + 1))
  done
}`;

/** The load belongs to no command, so it goes on in a restored or migrated machine. */
export async function startLoad(vm, device = "sdb") {
  const writers = BLOCK_SIZES.map((size, index) => `writer ${index} ${size} &`).join(" ");
  await output(vm, "rm -f /dev/shm/enough /dev/shm/ended; : > /dev/shm/failures; head -c 2097152 /dev/urandom > /dev/shm/random");
  await vm.exec([
    "sh",
    "-c",
    'setsid sh -c "$0" < /dev/null >> /dev/shm/failures 2>&1 &',
    `disk=/dev/${device}; ${WRITER}; ${writers} wait; touch /dev/shm/ended`,
  ]);
}

/** Resolves to what the writers and the kernel have complained of. */
export function endLoad(vm) {
  return output(
    vm,
    `touch /dev/shm/enough; until [ -e /dev/shm/ended ]; do sleep 0.1; done
     cat /dev/shm/failures; dmesg | grep -iE 'I/O error|timing out|timed out|abort|reset LUN|hv_storvsc.*(cmd|invalid|incorrect)|blocked for more' || true`,
  );
}

/** Resolves when the host's disk has been given more requests. */
export async function progress(vm, requests = 1, lun = 1) {
  const served = () => vm.inspect(`storage/luns/${lun}`, { depth: 1 }).then(({ reads, writes }) => reads + writes);
  const goal = (await served()) + requests;
  while ((await served()) < goal) await new Promise((resolve) => setTimeout(resolve, 5));
}

/** The reads and writes that the guest has had completed, and those that the host's disk has carried out. */
export async function requestCounts(vm, device = "sdb", lun = 1) {
  const stat = (await output(vm, `cat /sys/block/${device}/stat`)).split(/\s+/).map(Number);
  const { reads, writes } = await vm.inspect(`storage/luns/${lun}`, { depth: 1 });
  return { guest: { reads: stat[0], writes: stat[4] }, host: { reads, writes } };
}
