// Machines and commands whose files are behind signed URLs, and what they show of untrusted text.
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { noise } from "../src/disk/testing/fakes.ts";
import { RangeServer } from "../src/disk/testing/range-server.ts";
import { encodeNvramFile } from "../src/firmware/nvram/file-format.ts";
import { Machine } from "../src/index.ts";
import { scratch, tabvisor } from "./support/command.ts";
import { SPIN, tinyGuest } from "./support/tiny-guests.ts";

const { file } = scratch(afterAll);
const DISK = noise(2 ** 20);
const HOSTILE = "a\u009b31m\u202eb";

let server: RangeServer;
let signature = "SECRET1";
const signed = (name) => `${server.url(name).replace("//", "//me:SECRET@")}?se=00:00,x&sig=${signature}#SECRET`;

beforeAll(async () => {
  server = await RangeServer.start({ disk: DISK, kernel: tinyGuest(SPIN), empty: Buffer.alloc(0) });
  const busy = new Set(["/kernel", "/snapshot"]);
  server.intercept = ({ url }, response) => {
    if (busy.delete(url.split("?")[0])) return response.writeHead(429, { "Retry-After": "0" }).end();
    return !url.endsWith(`sig=${signature}`) && response.writeHead(403).end();
  };
});
afterAll(() => server.close());

test("a machine keeps no signature, and is restored with a new one", async () => {
  const vm = await Machine.start({
    kernel: signed("kernel"),
    disks: [`memdiff:${signed("disk")}`],
    memory: "128M",
    cmdline: HOSTILE,
    trace: true,
  });
  onTestFinished(() => vm.stop());
  const snapshot = Buffer.from(await (await vm.save()).arrayBuffer());
  expect(JSON.stringify([await vm.inspect(), await vm.disks.list()]) + snapshot.toString("latin1")).not.toContain("SECRET");
  server.files.set("snapshot", snapshot);

  const { port1, port2 } = new MessageChannel();
  const [, moved] = await Promise.all([vm.migrate(port1), Machine.receive(port2)]);
  await moved.stop();

  signature = "SECRET2";
  await expect(Machine.restore(signed("snapshot"))).rejects.toThrow(
    /\/disk: the server answered 403.*give the URL again as --disk URL,lun=0/,
  );
  const restored = await Machine.restore(signed("snapshot"), { disks: { 0: signed("disk") } });
  onTestFinished(() => restored.stop());
  expect(DISK.equals(Buffer.from(await (await restored.disks.export(0, { format: "raw" })).arrayBuffer()))).toBe(true);

  const [text, json] = await Promise.all([[], ["--json"]].map((flags) => tabvisor(["snapshot", "info", signed("snapshot"), ...flags])));
  expect(text.stdout).toContain(`memdiff:${server.url("disk")},`);
  expect(text.stdout + json.stdout).not.toMatch(/SECRET|\u009b|\u202e/);
  expect(JSON.parse(json.stdout).cmdline).toBe(HOSTILE);
});

test.for([
  "run --kernel empty",
  "run --igvm disk",
  "run --restore disk",
  "nvram list disk",
  "igvm dump missing",
  "disk info disk extra --x=disk",
])("the error of %s names the file without its secrets", async (line) => {
  const { code, stderr } = await tabvisor(
    line.split(" ").map((word, at) => (at > 1 ? word.replace(/(empty|disk|missing)$/, signed) : word)),
  );
  expect([code, stderr]).toEqual([2, expect.stringContaining(server.url(""))]);
  expect(stderr).not.toContain("SECRET");
});

test("a variable's name cannot steer the terminal", async () => {
  const variable = { name: HOSTILE, vendor: "8be4df61-93ca-11d2-aa0d-00e098032b8c", attributes: 7, data: Uint8Array.of(1) };
  const path = file("hostile.nvram", encodeNvramFile([variable]));
  const [text, json] = await Promise.all([[], ["--json"]].map((flags) => tabvisor(["nvram", "list", path, ...flags])));
  expect(text.stdout).toContain(String.raw`a 31m\u202eb`);
  expect(json.stdout).toContain(String.raw`"a\u009b31m\u202eb"`);
});
