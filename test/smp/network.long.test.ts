// A NIC's sub-channels and receive-side scaling, in the Debian guest with four processors. The tests share one machine.
import { createServer } from "node:net";
import { afterAll, beforeAll, expect, test } from "vitest";
import { Machine } from "tabvisor";
import { migrated } from "../support/cycling.ts";
import { output } from "../support/linux-checks.ts";
import { listen } from "../support/network.ts";
import { kernelComplaints } from "./guest.ts";

const CHANNELS = "/sys/class/net/eth0/device/channels";
const CONNECTIONS = 100;

/** For each connection, prints the processor that ethtool's key and table lead to, and the one on which the answer has arrived. */
const CLIENT = `import glob, re, socket, subprocess, sys
report = subprocess.check_output(["ethtool", "-x", "eth0"], text=True)
table = [int(queue) for row in re.findall(r"^ +\\d+: +(.*)", report, re.M) for queue in row.split()]
key = int(re.search(r"hash key:\\n(.*)", report)[1].replace(":", ""), 16)
number = lambda folder, name: int(open(f"{folder}/{name}").read())
targets = {number(folder, "subchannel_id"): number(folder, "cpu") for folder in glob.glob("${CHANNELS}/*")}
for _ in range(${CONNECTIONS}):
    with socket.create_connection(("10.0.2.2", int(sys.argv[1]))) as connection:
        connection.sendall(b"x" * 50000)
        assert connection.makefile("rb").read(50000) == b"x" * 50000
        ends = [connection.getpeername(), connection.getsockname()]
        flow = int.from_bytes(b"".join([socket.inet_aton(host) for host, _ in ends] + [port.to_bytes(2) for _, port in ends]))
        hash = 0
        for bit in range(96): hash ^= (key >> (288 - bit)) * (flow >> (95 - bit) & 1)
        print(targets[table[hash % len(table)]], connection.getsockopt(socket.SOL_SOCKET, socket.SO_INCOMING_CPU))`;

let vm: Machine;
beforeAll(async () => {
  vm = await Machine.start({ guest: "debian", cpus: 4, net: ["nat,host"] });
  await output(vm, `cat > client.py <<'END'\n${CLIENT}\nEND`);
});
afterAll(() => vm?.stop());

/** Checks that each connection arrives where its hash says, and returns the processors that got any. */
async function receivers(): Promise<number[]> {
  const port = await listen(createServer((socket) => socket.on("error", () => {}).pipe(socket)));
  const lines = (await output(vm, `python3 client.py ${port}`)).split("\n").map((line) => line.split(" ").map(Number));
  expect(lines).toHaveLength(CONNECTIONS);
  expect(lines.filter(([expected, seen]) => expected !== seen)).toEqual([]);
  return [...new Set(lines.map(([, seen]) => seen))].sort();
}

const queues = async () => Object.values<{ framesSent: number }>(await vm.inspect("net/nics/0/adapter/driver/queues", { depth: 2 }));

test("each processor has a queue, and connections spread over them both ways", async () => {
  expect(await receivers()).toEqual([0, 1, 2, 3]);
  expect((await queues()).map(({ framesSent }) => framesSent > CONNECTIONS / 10)).toEqual([true, true, true, true]);
});

test("a new key and table take effect, and outlast a migration", async () => {
  const key = Array.from({ length: 40 }, (_, index) => ((index * 73 + 41) % 256).toString(16).padStart(2, "0")).join(":");
  await output(vm, `ethtool -X eth0 hkey ${key} weight 0 1 0 1`);
  const chosen = await receivers();
  expect(chosen).toHaveLength(2);
  vm = await migrated(vm);
  expect(await receivers()).toEqual(chosen);
  await output(vm, "ethtool -X eth0 default");
});

test("the queues follow a change of target", async () => {
  await output(vm, `for file in ${CHANNELS}/*/cpu; do echo 3 > $file || exit; done`);
  expect(await receivers()).toEqual([3]);
});

test.each([
  ["ethtool -L eth0 combined 2", 2],
  ["ethtool -L eth0 combined 4", 4],
  ["ip link set eth0 mtu 9000", 4],
])("after %s, there are %d queues", async (command, count) => {
  await output(vm, command);
  await expect.poll(queues, { timeout: 60_000 }).toHaveLength(count);
  expect((await receivers()).length).toBeGreaterThan(1);
  expect(await kernelComplaints(vm)).toBe("");
});
