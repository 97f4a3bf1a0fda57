// Every call that could send a packet is a stand-in here, so that nothing leaves this computer even if the policy is wrong.
import { EventEmitter } from "node:events";
import { PassThrough } from "node:stream";
import { beforeEach, expect, test, vi } from "vitest";
import { parseNic } from "../net/spec.ts";
import { TestEnd } from "../net/testing/ends.ts";
import { NatUplink } from "./node-nat.ts";

const { reached, NAMES, OWN } = vi.hoisted(() => ({
  reached: [] as string[],
  OWN: "198.51.100.7",
  NAMES: { "inside.example": ["192.168.1.5"], "both.example": ["127.0.0.1", "203.0.113.9"], "0x7f.1": ["127.0.0.1"] },
}));

vi.mock("node:net", () => ({
  connect({ host, port }) {
    reached.push(`tcp ${host}:${port}`);
    const socket = Object.assign(new PassThrough(), { setNoDelay: () => socket });
    process.nextTick(() => socket.emit("connect"));
    return socket;
  },
}));
vi.mock("node:dgram", () => ({
  createSocket: () =>
    Object.assign(new EventEmitter(), { getSendQueueSize: () => 0, send: (_, port, host) => reached.push(`udp ${host}:${port}`) }),
}));
vi.mock("node:child_process", () => ({ execFile: (_, args, __, done) => (reached.push(`ping ${args.at(-1)}`), done(null, "ttl=5")) }));
vi.mock("node:dns/promises", () => ({
  lookup: async (name) => NAMES[name]?.map((address) => ({ address })) ?? Promise.reject({ code: "ENOTFOUND" }),
  Resolver: class {
    resolvePtr = async () => ["name.example"];
    resolveMx = async () => [{ priority: 5, exchange: "mail.example" }];
  },
}));
vi.mock("node:os", async (original) => ({ ...(await original()), networkInterfaces: () => ({ eth0: [{ address: OWN }] }) }));

beforeEach(() => void (reached.length = 0));

async function reach(nic: string, host: string, port = 80) {
  const nat = new NatUplink(parseNic(nic));
  await Promise.allSettled([nat.connect(host, port, new TestEnd()), nat.openUdp(() => {}).send(host, port, Buffer.of(1))]);
  return reached.splice(0).sort();
}

const NEVER = ["0.0.0.0", "0.1.2.3", "224.0.0.251", "255.255.255.255"];
const BESIDE = ["10.9.8.7", "172.16.0.1", "172.31.255.255", "192.168.0.1", "100.100.100.200", "169.254.169.254", "168.63.129.16"];

test.each([...NEVER, ...BESIDE, "127.0.0.1", "127.9.9.9", OWN, "inside.example", "0x7f.1", "::1"])(
  "%s is closed by default",
  async (host) => {
    await new NatUplink(parseNic("nat")).ping(host).catch(() => {});
    expect(await reach("nat", host)).toEqual([]);
  },
);

test("the internet is open, and a name leads only to its open addresses", async () => {
  for (const host of ["172.32.0.1", "203.0.113.9"]) expect(await reach("nat", host)).toEqual([`tcp ${host}:80`, `udp ${host}:80`]);
  expect(await reach("nat", "both.example")).toEqual(["tcp 203.0.113.9:80", "udp 203.0.113.9:80"]);
  await new NatUplink(parseNic("nat")).ping("203.0.113.9");
  expect(reached).toEqual(["ping 203.0.113.9"]);
});

test("host opens only the host, and allow only what it names", async () => {
  const isOpen = async (nic, host, port?) => (await reach(nic, host, port)).length > 0;
  for (const host of ["127.0.0.1", OWN, ...BESIDE]) expect(await isOpen("nat,host", host), host).toBe(!BESIDE.includes(host));
  for (const host of ["127.0.0.1", ...NEVER, ...BESIDE])
    expect(await isOpen("nat,allow=0.0.0.0/0", host), host).toBe(BESIDE.includes(host));
  const nic = "nat,allow=192.168.1.0/24:22,allow=10.0.2.2:8080";
  const tried = [
    ["inside.example", 22],
    ["inside.example", 23],
    ["192.168.2.5", 22],
    ["127.0.0.1", 8080],
    ["127.0.0.1", 8081],
  ];
  const open = [];
  for (const [host, port] of tried) open.push(await isOpen(nic, host, port));
  expect(open).toEqual([true, false, false, true, false]);
});

test("the guest learns no address that is closed to it, and no name of one", async () => {
  const nat = new NatUplink(parseNic("nat"));
  expect(await nat.resolve("both.example", "A")).toMatchObject([{ data: "203.0.113.9" }]);
  await expect(nat.resolve("inside.example", "A")).rejects.toThrow("add ,allow=192.168.1.5");
  expect([await nat.resolve("missing.example", "A"), await nat.resolve("5.1.168.192.in-addr.arpa", "PTR")]).toEqual([undefined, undefined]);
  expect(await nat.resolve("9.113.0.203.in-addr.arpa", "PTR")).toMatchObject([{ data: "name.example" }]);
  expect(await nat.resolve("a.example", "MX")).toMatchObject([{ data: { preference: 5, exchange: "mail.example" } }]);
});
