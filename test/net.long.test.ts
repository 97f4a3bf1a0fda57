// A day's work over the network in the Debian guest. Every server that it reaches is on loopback.
import { createCipheriv, createHash } from "node:crypto";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { createServer as createHttpServer } from "node:http";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { Readable } from "node:stream";
import send from "send";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { Machine } from "tabvisor";
import { run, scratch, start } from "./support/command.ts";
import { downloadForGuest } from "./support/debian-packages.ts";
import { output } from "./support/linux-checks.ts";
import { listen } from "./support/network.ts";

const { folder, file } = scratch(afterAll);
const MiB = 2 ** 20;
const LARGE_MIB = Number(process.env.TABVISOR_LOSSY_MIB ?? 1024);
const warnings: string[] = [];
let vm: Machine;

async function sh(script: string) {
  const { code, stdout, stderr } = await run("sh", ["-ec", script], { cwd: folder, timeout: 0 });
  expect(code, stderr).toBe(0);
  return stdout.trim();
}

const published = (index: number) => Number(vm.config.publish[index].split(":")[1]);
const python = (code: string) => output(vm, `python3 - <<'END'\n${code}\nEND`);

/** Bytes that never repeat, with the hash of those that have been read. */
function noise(mebibytes: number) {
  const [cipher, hash] = [createCipheriv("aes-128-ctr", Buffer.alloc(16), Buffer.alloc(16)), createHash("md5")];
  function* parts() {
    for (let done = 0; done < mebibytes; done++) {
      const part = cipher.update(Buffer.alloc(MiB));
      hash.update(part);
      yield part;
    }
  }
  return { stream: Readable.from(parts()), hash };
}

beforeAll(async () => {
  vm = await Machine.start({
    guest: "debian",
    net: ["nat,host"],
    publish: ["0:22", "0:7", "0:7/udp"],
    onWarning: (text) => warnings.push(text),
  });
  expect(await output(vm, "ip -o -4 address show eth0; systemctl --failed --no-legend")).toMatch(/^2: eth0 +inet 10\.0\.2\.15\/24 [^\n]*$/);
  await vm.net.startCapture();
}, 3_600_000);
afterAll(() => vm?.stop());

test("apt installs an ssh server from a mirror on the host, and ssh and scp then work through a published port", async () => {
  mkdirSync(join(folder, "mirror"));
  await downloadForGuest("openssh-server", join(folder, "mirror"));
  await sh("cd mirror; dpkg-scanpackages . > Packages; cd ..; ssh-keygen -q -t ed25519 -N '' -f key");
  const port = await listen(
    createHttpServer((request, response) => send(request, request.url, { root: join(folder, "mirror") }).pipe(response)),
  );
  await output(
    vm,
    `grep -q trixie /etc/apt/sources.list.d/debian.sources && rm /etc/apt/sources.list.d/debian.sources || exit 1
     echo 'deb [trusted=yes] http://10.0.2.2:${port}/ ./' > /etc/apt/sources.list
     mkdir -p /root/.ssh; echo '${readFileSync(join(folder, "key.pub"), "utf8")}' > /root/.ssh/authorized_keys
     apt-get update && DEBIAN_FRONTEND=noninteractive apt-get install -y openssh-server`,
  );
  file("sent", Buffer.concat(await noise(4).stream.toArray()));
  const flags = `-F none -i key -o Port=${published(0)} -o StrictHostKeyChecking=no -o UserKnownHostsFile=known`;
  expect(await sh(`ssh ${flags} root@127.0.0.1 hostname`)).toBe("tabvisor");
  await sh(`scp ${flags} sent root@127.0.0.1:; scp ${flags} root@127.0.0.1:sent back; cmp sent back`);
});

test("git clones from the host", async () => {
  mkdirSync(join(folder, "project"));
  writeFileSync(join(folder, "project/data"), Buffer.concat(await noise(3).stream.toArray()));
  const commit = await sh(
    "cd project; git init -q; git add .; git -c user.name=A -c user.email=a@example.com commit -qm First; git rev-parse HEAD",
  );
  const daemon = (socket) => {
    const { child } = start("git", ["daemon", "--inetd", "--export-all", `--base-path=${folder}`]);
    socket.on("error", () => {}).pipe(child.stdin);
    child.stdout.pipe(socket);
  };
  const port = await listen(createServer(daemon));
  expect(await output(vm, `git clone -q git://10.0.2.2:${port}/project && git -C project fsck && git -C project rev-parse HEAD`)).toBe(
    commit,
  );
});

test("a published UDP port answers, in fragments too", async () => {
  const server = vm.spawn([
    "python3",
    "-uc",
    "import socket; s = socket.socket(type=2); s.bind(('', 7)); print(); s.sendto(*s.recvfrom(65535))",
  ]);
  await server.stdout.getReader().read();
  const client = createSocket("udp4");
  onTestFinished(() => void client.close());
  client.send(Buffer.alloc(20_000, "abcdefg"), published(2), "127.0.0.1");
  expect((await once(client, "message"))[0]).toEqual(Buffer.alloc(20_000, "abcdefg"));
});

test("tshark finds no malformed frame or bad checksum in all of that", async () => {
  await output(vm, "ping -c 1 -s 3000 10.0.2.2 && busybox nslookup -type=a localhost && systemctl restart tabvisor-dhcp@eth0");
  file("all.pcap", Buffer.from(await (await vm.net.stopCapture()).arrayBuffer()));
  const checks = ["ip", "tcp", "udp"].map((protocol) => `-o ${protocol}.check_checksum:TRUE`).join(" ");
  // An older tshark takes the newer key exchanges of ssh for malformed ones.
  const count = (filter: string) =>
    sh(`tshark -n -r all.pcap --disable-protocol ssh ${checks} -Y '${filter}' > found; wc -l < found`).then(Number);
  for (const filter of ["tcp.checksum.status == 1", "dhcp", "dns", "icmp"]) expect(await count(filter), filter).toBeGreaterThan(1);
  const bad = [
    "_ws.malformed",
    "_ws.expert.severity == error",
    ...["ip", "tcp", "udp", "icmp"].map((name) => `${name}.checksum.status == 0`),
  ];
  expect(await count(bad.join(" || ")), readFileSync(join(folder, "found"), "utf8").slice(0, 2000)).toBe(0);
});

test("data arrives whole with each offload switched off", async () => {
  const port = await listen(createServer((socket) => socket.on("error", () => {}).pipe(socket)));
  await output(vm, "head -c 3M /dev/urandom > /tmp/data");
  for (const feature of ["lro", "rx", "tso", "tx"]) {
    await output(vm, `ethtool -K eth0 ${feature} off && busybox nc 10.0.2.2 ${port} < /tmp/data | cmp /tmp/data`);
  }
  expect(await vm.inspect("net/nics/0/adapter/driver/coalesces")).toBe(false);
  await output(vm, "ethtool -K eth0 tx on tso on rx on lro on");
  expect([await vm.inspect("net/nics/0/adapter/driver/coalesces"), await vm.inspect("net/nics/0/stack/malformed")]).toEqual([true, 0]);
});

test("a thousand connections work at once each way, and the limit refuses more", async () => {
  const port = await listen(createServer((socket) => socket.on("error", () => {}).pipe(socket)));
  const counts = await python(`import resource, socket
resource.setrlimit(resource.RLIMIT_NOFILE, (4096, 4096))
connections = []
try:
    while True: connections.append(socket.create_connection(("10.0.2.2", ${port})))
except ConnectionRefusedError: pass
for number, each in enumerate(connections): each.sendall(b"%05d" % number * 400)
print(len(connections), sum(each.recv(2000, socket.MSG_WAITALL) == b"%05d" % number * 400 for number, each in enumerate(connections)))`);
  expect([counts, warnings]).toEqual(["2048 2048", [expect.stringContaining("2048 TCP connections at once")]]);

  await expect.poll(() => vm.inspect("net/nics/0/stack/tcp/open"), { timeout: 120_000 }).toBe(0);
  const code = `import socket
server = socket.create_server(("", 7), backlog=2000); print()
for each in [server.accept()[0] for _ in range(1000)]: each.sendall(each.recv(9))`;
  await vm.spawn(["python3", "-uc", code]).stdout.getReader().read();
  const numbers = Array.from({ length: 1000 }, (_, number) => String(number));
  const answers = numbers.map(async (number) => String((await once(connect(published(1), "127.0.0.1").end(number), "data"))[0]));
  expect(await Promise.all(answers)).toEqual(numbers);
});

test(`${LARGE_MIB} MiB arrive whole each way under 2% loss with reordering`, { timeout: 3_600_000 }, async () => {
  const [{ stream, hash }, returned] = [noise(LARGE_MIB), createHash("md5")];
  let ended: Promise<unknown>;
  const exchange = (socket) => {
    stream.pipe(socket);
    ended = once(
      socket.on("data", (bytes) => returned.update(bytes)),
      "end",
    );
  };
  const port = await listen(createServer({ allowHalfOpen: true }, exchange));
  await vm.net.setFaults(0, { loss: 0.02, reorder: 0.02 });
  const seen = await python(`import hashlib, socket
connection, digest = socket.create_connection(("10.0.2.2", ${port})), hashlib.md5()
while part := connection.recv(1 << 20):
    digest.update(part)
    connection.sendall(part)
print(digest.hexdigest())`);
  await ended;
  await vm.net.setFaults(0, {});
  expect([seen, returned.digest("hex")]).toEqual(Array(2).fill(hash.digest("hex")));
  expect(await vm.inspect("net/nics/0/framesLostToFaults")).toBeGreaterThan(LARGE_MIB * 20);
});

test("a NIC that is added gets its address, and all come back after a reboot", async () => {
  await vm.net.add("switch:long");
  const before = await vm.net.list();
  await output(vm, "sync");
  await vm.reset();
  const addresses = await output(vm, "hostname -I");
  expect(await vm.net.list()).toEqual(before);
  expect(addresses.split(" ").sort()).toEqual(before.map(({ address }) => address).sort());
});
