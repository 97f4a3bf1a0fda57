// The test mode in which a machine is replaced by its own copy, over and over, while its guest checks itself.
import { Machine } from "tabvisor";
import { output } from "./linux-checks.ts";

/** For `LOAD`: a disk, and a share, that it may overwrite. */
export const LOADED_MACHINE = { memory: "256M", disks: ["mem:64M"], shares: ["mem:"] };

/** Hashes memory, and writes the disk and the share and reads back what it wrote a turn ago. */
const LOAD = `
  cd /tmp
  fail() { echo "turn $turn: $1" >> failures; }
  head -c 2048k /dev/urandom > fixed
  sum=$(md5sum < fixed) turn=0 uptime=0
  while :; do
    [ "$(md5sum < fixed)" = "$sum" ] || fail "memory changed"
    if [ $turn -gt 0 ]; then
      dd if=/dev/sdb bs=256k skip=$((turn % 100 * 2)) count=2 iflag=direct 2> /dev/null | cmp -s - block || fail "the disk changed"
      cmp -s /mnt/share/block block || fail "the share changed"
    fi
    turn=$((turn + 1))
    tail -c +$turn fixed | head -c 512k > block
    dd if=block of=/dev/sdb bs=256k seek=$((turn % 100 * 2)) oflag=direct 2> /dev/null || fail "a write failed"
    cp block /mnt/share/block || fail "the share failed"
    now=$(cut -d' ' -f1 /proc/uptime | tr -d .)
    [ $now -ge $uptime ] || fail "time went back"
    uptime=$now
    echo $turn > turn.new; mv turn.new turn
  done`;

export async function startLoad(vm: Machine): Promise<void> {
  await output(vm, `(${LOAD}) > /tmp/failures 2>&1 &`);
}

/** Waits until the load has done two more turns, and gives its complaints and the kernel's. */
export function loadFailures(vm: Machine): Promise<string> {
  return output(
    vm,
    `turn() { cat /tmp/turn 2> /dev/null || echo 0; }
     until=$(($(turn) + 2)); while [ $(turn) -lt $until ]; do sleep 0.1; done
     cat /tmp/failures; dmesg | grep -iE 'warning:|call trace|bug:|i/o error|unstable|stall|lockup' || true`,
  );
}

export async function restored(vm: Machine, lazy = false): Promise<Machine> {
  const snapshot = await vm.save();
  await vm.stop();
  return Machine.restore(snapshot, { lazy });
}

export async function migrated(vm: Machine): Promise<Machine> {
  const { port1, port2 } = new MessageChannel();
  return (await Promise.all([vm.migrate(port1), Machine.receive(port2)]))[1];
}

/** Lets the guest run for `ms` or a little more, to catch it at a different point each time, and then replaces it. */
export async function cycle(
  holder: { vm: Machine },
  times: number,
  ms: number,
  replace: (vm: Machine, turn: number) => Promise<Machine>,
): Promise<void> {
  for (let turn = 0; turn < times; turn++) {
    await new Promise((resolve) => setTimeout(resolve, ms + ((turn * 37) % 50)));
    holder.vm = await replace(holder.vm, turn);
  }
}

/** Replaces the machine each time that it has printed a few more lines, until it has booted. Returns how often. */
export async function cycleThroughBoot(holder: { vm: Machine }, linesApart: number): Promise<number> {
  for (let turn = 0; ; turn++) {
    const [text] = await holder.vm.console.waitFor(new RegExp(`(.*\\r\\n){${linesApart}}|tabvisor:~#`));
    if (text.includes("tabvisor:~#") || holder.vm.console.text.includes("tabvisor:~#")) return turn;
    holder.vm = await (turn % 3 === 2 ? migrated(holder.vm) : restored(holder.vm, turn % 3 === 1));
  }
}
