// Snapshots and kept roots after their guest has changed. The guests are stand-ins, whose kernels only say which one they are.
import { copyFileSync, cpSync, existsSync, mkdtempSync, readFileSync, rmSync, statSync, utimesSync, writeFileSync } from "node:fs";
import { open } from "node:fs/promises";
import { join } from "node:path";
import type { Machine, MachineOptions, RestoreOptions } from "tabvisor";
import { afterAll, beforeAll, beforeEach, describe, expect, onTestFinished, test, vi } from "vitest";
import { SiteServer } from "../src/cli/server.ts";
import { host } from "../src/host/node.ts";
import { SnapshotReader } from "../src/state/snapshot-reader.ts";
import { summarize } from "../src/vmm/snapshot/summary.ts";
import { scratch } from "./support/command.ts";
import { install, type Installation, replaceBuilder, type StandIn, writeStandIn } from "./support/installation.ts";

const FIXTURES = join(import.meta.dirname, "fixtures/guests");
const MiB = 2 ** 20;
const { folder } = scratch(afterAll);

let installed: Installation;
let home: string;
let warnings: string[];
const path = (...names: string[]) => join(home, ...names);

beforeAll(async () => void (installed = await install(folder)));

/** The user has other caches and retained builds from now on, but the same files. */
function changeComputer() {
  const user = mkdtempSync(join(folder, "user-"));
  vi.stubEnv("HOME", user);
  for (const name of ["XDG_DATA_HOME", "XDG_CACHE_HOME", "TABVISOR_CACHE"]) vi.stubEnv(name, join(user, name));
}

beforeEach(() => {
  home = mkdtempSync(join(folder, "home-"));
  warnings = [];
  changeComputer();
});

const upgrade = (guest: StandIn) => writeStandIn(installed.guestFolder(guest.name), guest);
const onWarning = (message: string) => void warnings.push(message);

async function tracked(starting: Promise<Machine>) {
  const vm = await starting;
  onTestFinished(() => vm.stop());
  return vm;
}

const start = (options: MachineOptions = {}) => tracked(installed.Machine.start({ memory: "128M", onWarning, ...options }));
const restore = (file: string | Blob, options: RestoreOptions = {}) => tracked(installed.Machine.restore(file, { onWarning, ...options }));

/** Which build's kernel a reboot runs, and which build's root is the disk. It then stops the machine. */
async function builds(starting: Machine | Promise<Machine>) {
  const vm = await starting;
  await vm.console.write("|");
  await vm.console.waitFor("|");
  await vm.reset();
  const booted = () => /kernel (\w+);$/.exec(vm.console.text)?.[1];
  await expect.poll(booted, { timeout: 60_000 }).toBeDefined();
  const disk = await vm.disks.export(0, { format: "raw" });
  const found = { kernel: booted(), root: /^root (\w+);/.exec(await disk.slice(0, 32).text())?.[1] };
  await vm.stop();
  return found;
}

const OLD = { kernel: "old", root: "old" };

async function saved(options: MachineOptions = {}, name = "vm.tabvisor") {
  const vm = await start(options);
  await vm.saveTo(path(name));
  await vm.stop();
  return path(name);
}

describe("a snapshot", () => {
  test("carries its build to another computer, and so does a snapshot of the restored machine", async () => {
    upgrade({ label: "old" });
    const vm = await start();
    // The upgrade comes while the machine runs.
    upgrade({ label: "new" });
    await vm.saveTo(path("first.tabvisor"));
    changeComputer();
    const restored = await restore(path("first.tabvisor"));
    rmSync(path("first.tabvisor"));
    const second = await restored.save();
    rmSync(installed.guestFolder(), { recursive: true });
    expect(await builds(restore(second))).toEqual(OLD);
    expect(warnings).toEqual([]);
  });

  test("is not asked for its copy of a file until that is needed", async () => {
    upgrade({ label: "old", kernelSize: 8 * MiB });
    const bytes = readFileSync(await saved());
    const server = new SiteServer();
    let sent = 0;
    server.add("/vm", (request, response) => {
      const [first, last] = /(\d+)-(\d+)/.exec(request.headers.range!)!.slice(1).map(Number) as [number, number];
      const part = bytes.subarray(first, last + 1);
      sent += part.length;
      response.writeHead(206, { ETag: '"1"', "Content-Range": `bytes ${first}-${first + part.length - 1}/${bytes.length}` }).end(part);
    });
    const url = `${await server.listen(0)}vm`;
    onTestFinished(() => server.close());
    expect(await builds(restore(url, { lazy: false }))).toEqual(OLD);
    upgrade({ label: "new" });
    const vm = await restore(url);
    expect(sent).toBeLessThan(2 * MiB);
    expect(await builds(vm)).toEqual(OLD);
    expect(sent).toBeGreaterThan(8 * MiB);
  });

  test("whose copy of the root is damaged says so", async () => {
    upgrade({ label: "old" });
    const bytes = readFileSync(await saved());
    bytes[bytes.indexOf("root old;")]! ^= 1;
    upgrade({ label: "new" });
    await expect(restore(new Blob([bytes]))).rejects.toThrow(/is corrupt: the checksum/);
    await expect(summarize(await SnapshotReader.open(new Blob([bytes]), host.openFile))).rejects.toThrow(/is corrupt/);
  });
});

test("a migration brings its build to a tabvisor that has another", async () => {
  upgrade({ label: "old" });
  const vm = await start();
  upgrade({ label: "new" });
  const { port1, port2 } = new MessageChannel();
  const [, moved] = await Promise.all([vm.migrate(port1), tracked(installed.Machine.receive(port2))]);
  expect(await builds(moved)).toEqual(OLD);
});

describe("a kept root", () => {
  beforeEach(async () => {
    upgrade({ label: "old" });
    await (await start({ keep: path("k") })).stop();
    upgrade({ label: "new" });
  });

  test("boots its own build wherever its files go, and a new layer of that name takes the new build", async () => {
    changeComputer();
    for (const ending of ["", ".base-image", ".base-boot"]) copyFileSync(path(`k${ending}`), path(`copy${ending}`));
    const vm = await start({ keep: path("copy") });
    const reader = await SnapshotReader.open(await vm.save(), host.openFile);
    expect(await summarize(reader)).toMatchObject({ cmdline: "line=old", build: { kernelRelease: "1.0-old", carried: true } });
    expect(await builds(vm)).toEqual(OLD);
    rmSync(path("copy"));
    await (await start({ keep: path("copy") })).stop();
    changeComputer();
    upgrade({ label: "third" });
    expect(await builds(start({ keep: path("copy") }))).toEqual({ kernel: "new", root: "new" });
    expect(warnings).toEqual([]);
  });

  test("gets its companions back on the computer that made it, and names them on another", async () => {
    const lose = () => ["k.base-image", "k.base-boot"].forEach((name) => rmSync(path(name)));
    lose();
    expect(await builds(start({ keep: path("k") }))).toEqual(OLD);
    lose();
    changeComputer();
    await expect(start({ keep: path("k") })).rejects.toThrow(
      /another build of the default guest.*copy \S+k.base-image and any \S+k.base-boot/,
    );
  });

  test("refuses a copy of its kernel that a newer tabvisor wrote", async () => {
    const bytes = readFileSync(path("k.base-boot"));
    bytes.writeUInt32LE(2, 16);
    writeFileSync(path("k.base-boot"), bytes);
    await expect(start({ keep: path("k") })).rejects.toThrow("has version 2, and needs a newer tabvisor");
  });
});

describe("a build that is too large to copy", () => {
  // Past 256 MiB, a file is identified by samples.
  const DEBIAN = { name: "debian", size: 257 * MiB };

  test("is retained for a snapshot and a layer, and is named if it is missing", async () => {
    const { root } = upgrade({ ...DEBIAN, label: "old" });
    const snapshot = await saved({ guest: "debian", keep: path("k") });
    expect(statSync(snapshot).size).toBeLessThan(MiB);
    expect(statSync(join(installed.guestFolder("debian"), "root.img")).nlink).toBe(2);
    const retained = join(process.env.XDG_DATA_HOME!, "tabvisor/guests");
    // A newer package comes without this guest.
    rmSync(installed.guestFolder("debian"), { recursive: true });
    expect(await builds(restore(snapshot))).toEqual(OLD);
    expect(await builds(start({ guest: "debian", keep: path("k") }))).toEqual(OLD);
    replaceBuilder(installed, "process.exit(1);");
    await expect(start({ guest: "debian", keep: path("new") })).rejects.toThrow("cannot build the debian guest");
    await expect(start({ keep: path("k") })).rejects.toThrow("belongs to the debian guest");

    changeComputer();
    await expect(restore(snapshot)).rejects.toThrow(
      new RegExp(`SHA-256 ${root.sha256}.*--disk FILE,lun=0, or copy .* into ${process.env.XDG_DATA_HOME}`),
    );
    // This root has the same samples.
    writeStandIn(path("alike"), { ...DEBIAN, label: "old" });
    const file = await open(path("alike/root.img"), "r+");
    await file.write("changed", MiB).finally(() => file.close());
    await expect(restore(snapshot, { disks: { 0: path("alike/root.img") }, discard: true })).rejects.toThrow(root.sha256);
    // The copy has another modification time.
    cpSync(retained, join(process.env.XDG_DATA_HOME!, "tabvisor/guests"), { recursive: true });
    expect(await builds(start({ guest: "debian", keep: path("k") }))).toEqual(OLD);
    expect(warnings).toEqual([]);
  });

  test("is found in the cache for a layer that recorded only samples and a time, unless it was built later", async () => {
    writeStandIn(path("was"), { ...DEBIAN, label: "old", released: true });
    await (await start({ kernel: path("was/vmlinuz"), disks: [`diff:${path("k")}:${path("was/root.img")}`] })).stop();
    const entry = join(process.env.TABVISOR_CACHE!, "debian/entry");
    writeStandIn(entry, { ...DEBIAN, label: "old", released: true });
    await expect(start({ guest: "debian", keep: path("k") })).rejects.toThrow("another build of the debian guest");
    utimesSync(join(entry, "root.img"), 1000, 1000);
    expect(await builds(start({ guest: "debian", keep: path("k") }))).toEqual(OLD);
  });
});

describe("the stored files", () => {
  const RELEASED = { label: "old", released: true };

  beforeEach(() => {
    cpSync(FIXTURES, home, { recursive: true });
    upgrade({ label: "new" });
  });

  test("of version 1 open with their own build", async () => {
    expect(await builds(restore(path("version-1.tabvisor")))).toEqual(OLD);
    expect(await builds(start({ keep: path("version-1.layer") }))).toEqual(OLD);
  });

  const alone = () => new Blob([readFileSync(path("first-release.tabvisor"))]);

  test("of the first release find their build in any of the builder's caches, and carry it from then on", async () => {
    await expect(restore(alone())).rejects.toThrow(/another build of the default guest, whose root.qcow2 \(4 KiB/);
    for (const cache of [process.env.TABVISOR_CACHE!, join(process.env.XDG_CACHE_HOME!, "tabvisor")]) {
      writeStandIn(join(cache, "default/entry"), RELEASED);
      await (await restore(alone())).stop();
      rmSync(cache, { recursive: true });
    }
    writeStandIn(join(process.env.HOME!, ".cache/tabvisor/default/entry"), RELEASED);
    const again = await (await restore(alone())).save();
    await (await start({ keep: path("first-release.layer") })).stop();
    changeComputer();
    expect(await builds(restore(again))).toEqual(OLD);
    expect(await builds(start({ keep: path("first-release.layer") }))).toEqual(OLD);
    expect(warnings).toEqual([]);
  });

  test("of the first release take the kernel from the folder of a root that is given", async () => {
    writeStandIn(path("was"), RELEASED);
    expect(await builds(restore(alone(), { disks: { 0: path("was/root.img") } }))).toEqual(OLD);
    await expect(restore(alone(), { disks: { 0: join(installed.guestFolder(), "root.img") } })).rejects.toThrow("has changed");
  });

  test("of the first release, with only their root, boot a kernel of its release, or else say which is missing", async () => {
    expect(await builds(start({ keep: path("first-release.layer") }))).toEqual({ kernel: "new", root: "old" });
    expect(warnings).toEqual([expect.stringMatching(/modules of Linux 1.0-old, which is not on this computer, so Linux 1.0-new boots it/)]);
    expect(existsSync(path("first-release.layer.base-boot"))).toBe(false);
    upgrade({ label: "same", release: "1.0-old" });
    expect(await builds(restore(path("first-release.tabvisor")))).toEqual({ kernel: "same", root: "old" });
    expect(warnings).toHaveLength(1);
  });

  test("of the first release keep their root when a new layer replaces the one that it lay beside", async () => {
    rmSync(path("first-release.layer"));
    await (await start({ keep: path("first-release.layer") })).stop();
    expect(await builds(restore(alone()))).toMatchObject({ root: "old" });
  });
});
