import { spawn } from "node:child_process";
import { once } from "node:events";
import { type AddressInfo, createServer, type Server } from "node:net";
import type { Suite } from "../suite.ts";

const SECONDS = 5;
const WARM_UP_SECONDS = 2;
const HOST = "10.0.2.2";
const DIRECTIONS = { "from-guest": "", "to-guest": "--reverse" };
const ROUND_TRIP = "round-trip";

/** Sends one byte at a time to an echo server, and prints the median time of the last two thirds in milliseconds. */
const PINGER = `import socket, statistics, sys, time
connection = socket.create_connection(("${HOST}", int(sys.argv[1])))
connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
times = []
for _ in range(15000):
    start = time.perf_counter()
    connection.send(b"x")
    assert connection.recv(1) == b"x"
    times.append(time.perf_counter() - start)
print(statistics.median(times[5000:]) * 1000)`;

async function echoServer(): Promise<{ server: Server; port: number }> {
  const server = createServer({ noDelay: true }, (socket) => socket.on("error", () => undefined).pipe(socket));
  await once(server.listen(0, "127.0.0.1"), "listening");
  return { server, port: (server.address() as AddressInfo).port };
}

/** TCP between the Debian guest and the host's loopback: through nat, and through QEMU's user network with virtio-net. */
export const network: Suite = {
  name: "network",
  guest: "debian",
  subjects: ["node", "qemu"],
  workloads: [...Object.keys(DIRECTIONS), ROUND_TRIP],

  async measure({ boot, workloads, record }) {
    const shell = await boot({ net: ["nat,host"] });
    await shell.run(`until ip route get ${HOST} > /dev/null 2>&1; do sleep 0.2; done`);
    const { server, port } = await echoServer();
    if (workloads.includes(ROUND_TRIP)) {
      await shell.put("pinger.py", PINGER);
      record(ROUND_TRIP, Number((await shell.run(`python3 pinger.py ${port}`).finally(() => server.close()))[0]!.text), "ms");
    }
    server.close();
    for (const [name, flag] of Object.entries(DIRECTIONS).filter(([each]) => workloads.includes(each))) {
      const iperf = spawn("iperf3", ["--server", "--one-off", "--forceflush", "--bind", "127.0.0.1", "--port", String(port)]);
      const ended = once(iperf, "close");
      try {
        await Promise.race([once(iperf.stdout, "data"), ended]);
        const lines = await shell.run(`iperf3 --client ${HOST} --port ${port} --time ${SECONDS} --omit ${WARM_UP_SECONDS} --json ${flag}`);
        const { end } = JSON.parse(lines.map(({ text }) => text).join("\n")) as { end: { sum_received: { bits_per_second: number } } };
        record(name, end.sum_received.bits_per_second / 8 / 2 ** 20, "MiB/s");
      } finally {
        iperf.kill();
        await ended;
      }
    }
  },

  targets: (median, subject) => [
    ...Object.keys(DIRECTIONS).map((name) => ({
      what: `iperf3 ${name}: throughput against QEMU's`,
      value: median(subject, name) / median("qemu", name),
      atLeast: 1,
    })),
    { what: "a TCP round trip's time against QEMU's", value: median(subject, ROUND_TRIP) / median("qemu", ROUND_TRIP), atMost: 1 },
  ],
};
