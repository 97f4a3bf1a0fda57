import childProcess from "node:child_process";
import fs from "node:fs";
import { dirname, join } from "node:path";
import { afterEach, describe, expect, test, vi } from "vitest";
import { constants, openVolume } from "../../volume.ts";
import { scratchShare } from "../../volume/testing/volumes.ts";
import { needs } from "../../../test/support/needs.ts";

const { O_RDWR, S_IFIFO, S_IFREG, S_IFCHR, RENAME_EXCHANGE, RENAME_WHITEOUT } = constants;
const fixture = (version) =>
  fs.readFileSync(new URL(`../../../test/fixtures/share-metadata-version-${version}.json`, import.meta.url), "utf8");

afterEach(() => void vi.restoreAllMocks());

/** What each kind of host reports as a file's time of birth. */
const HOSTS = {
  "with statx": () => (stats) => stats.birthtimeNs,
  "without statx": () => (stats) => stats.ctimeNs,
  "with no times of birth": () => () => 0n,
  "like macOS":
    (earliest = new Map()) =>
    ({ ino, birthtimeNs, mtimeNs }) => {
      const before = earliest.get(`${ino} ${birthtimeNs}`) ?? birthtimeNs;
      return earliest.set(`${ino} ${birthtimeNs}`, mtimeNs < before ? mtimeNs : before).get(`${ino} ${birthtimeNs}`);
    },
};

/** With `sameInode`, every regular file has one inode number, as if each had taken over that of the one before. */
function actAs(host, { sameInode = false } = {}) {
  const birthOf = HOSTS[host]();
  for (const name of ["lstatSync", "fstatSync", "statSync"]) {
    const real = fs[name];
    vi.spyOn(fs, name).mockImplementation((...args) => {
      const stats = real(...args);
      if (stats?.birthtimeNs === undefined) return stats;
      return Object.assign(stats, { birthtimeNs: birthOf(stats), ino: sameInode && stats.isFile() ? 1n : stats.ino });
    });
  }
}

describe.each(Object.keys(HOSTS))("on a host %s", (host) => {
  test("owners and FIFOs outlast the changes of both sides", async () => {
    const { folder } = scratchShare();
    actAs(host);
    const volume = await openVolume(folder);
    await volume.mkdir("d", { uid: 5 });
    await volume.mknod("d/fifo", S_IFIFO | 0o600, 0, { uid: 6 });
    await volume.writeFile("d/file", "text", { uid: 7 });
    await volume.setTimes("d/file", 10n ** 9n, 10n ** 9n);
    await volume.link("d/file", "d/second");
    await volume.rename("d/fifo", "d/pipe");
    const file = await volume.open("d/file", O_RDWR);
    await file.write(new Uint8Array(9), 0);
    await file.close();
    await volume.unlink("d/second");
    await volume.close();
    fs.appendFileSync(join(folder, "d/file"), "more");
    fs.chmodSync(join(folder, "d/file"), 0o640);
    fs.renameSync(join(folder, "d/pipe"), join(folder, "d/fifo"));
    fs.renameSync(join(folder, "d"), join(folder, "e"));
    const again = await openVolume(folder);
    expect((await again.lstat("e")).uid).toBe(5);
    expect(await again.readdir("e")).toMatchObject([
      { name: "fifo", uid: 6, mode: S_IFIFO | 0o600 },
      { name: "file", uid: 7, mode: S_IFREG | 0o640 },
    ]);
  });

  test("a file that takes over an inode has nothing of the dead file's", async () => {
    const { folder } = scratchShare();
    actAs(host, { sameInode: true });
    const volume = await openVolume(folder);
    await volume.writeFile("tool", "text", { uid: 7, mode: 0o4755 });
    await volume.close();
    fs.rmSync(join(folder, "tool"));
    fs.writeFileSync(join(folder, "tool"), "text", { mode: 0o755 });
    expect(await (await openVolume(folder)).lstat("tool")).toMatchObject({ uid: 0, mode: S_IFREG | 0o755 });
  });

  test.each([1, 2])("a record of version %i is read and kept through a change, and a later version is an I/O error", async (version) => {
    const { folder, outside } = scratchShare();
    actAs(host);
    fs.writeFileSync(join(folder, "null"), "");
    fs.chmodSync(join(folder, "null"), 0o666);
    const { ino, birthtimeNs, ctimeNs, dev } = fs.lstatSync(join(folder, "null"), { bigint: true });
    const record = join(outside, "state/tabvisor/metadata", version === 1 ? `${ino}-${birthtimeNs || dev}.json` : `${ino}.json`);
    fs.mkdirSync(dirname(record), { recursive: true });
    const volume = await openVolume(folder);
    fs.writeFileSync(record, '{"version":3}');
    await expect(volume.lstat("null")).rejects.toThrow(/EIO.*newer version/);
    fs.writeFileSync(record, fixture(version).replace(/"birth":"\d+","ctime":"\d+"/, `"birth":"${birthtimeNs}","ctime":"${ctimeNs}"`));
    const stored = { mode: S_IFCHR | 0o666, rdev: 0x103, uid: 12, gid: 34 };
    expect(await volume.lstat("null")).toMatchObject(stored);
    await volume.setTimes("null", 1n, 1n);
    expect([await volume.lstat("null"), await volume.getXattr("null", "trusted.a")]).toMatchObject([stored, Uint8Array.of(104, 105)]);
  });
});

describe("sync", needs(process.platform === "linux", "it watches the host through Linux's /proc"), () => {
  test("covers closed files, their directories and their metadata, once", async () => {
    const { folder, outside } = scratchShare();
    const synced = [];
    vi.spyOn(fs, "fsync").mockImplementation((descriptor, done) => done(null, synced.push(fs.readlinkSync(`/proc/self/fd/${descriptor}`))));
    const volume = await openVolume(folder);
    await volume.mkdir("d");
    await volume.writeFile("d/draft", "text", { uid: 7 });
    await volume.rename("d/draft", "d/file");
    await volume.rename("d", "e");
    await volume.sync();
    const records = join(outside, "state/tabvisor/metadata");
    const expected = [folder, join(folder, "e"), join(folder, "e/file"), records, join(records, fs.readdirSync(records)[0])];
    expect(synced.splice(0)).toEqual(expect.arrayContaining(expected));
    await volume.sync();
    expect(synced).toEqual([]);
  });

  test("takes the whole file system when the host has moved a changed file, and reports a failure", async () => {
    const { folder } = scratchShare();
    const run = vi.spyOn(childProcess, "execFile").mockImplementation((_program, _args, done) => done({ code: 1 }, "", "no room"));
    const volume = await openVolume(folder);
    await volume.writeFile("file", "text");
    fs.renameSync(join(folder, "file"), join(folder, "moved"));
    await expect(volume.sync()).rejects.toThrow(/EIO.*no room/);
    expect(run.mock.calls[0][1]).toEqual(["-f", folder]);
  });
});

test.each([
  ["an exchange", RENAME_EXCHANGE, 1, { a: "A", b: "B" }],
  ["an exchange", RENAME_EXCHANGE, 2, { a: "B", b: "A" }],
  ["a rename with a whiteout", RENAME_WHITEOUT, 0, { a: "A", b: "B" }],
  ["a rename with a whiteout", RENAME_WHITEOUT, 1, { a: "whiteout", b: "A" }],
])("%s (flags %i) that stops after %i renames is whole or undone at the next open", async (_, flags, steps, expected) => {
  const { folder } = scratchShare();
  const volume = await openVolume(folder);
  for (const name of "ab") await volume.writeFile(name, name.toUpperCase());
  const { renameSync } = fs;
  const dead = () => {
    throw new Error("killed");
  };
  vi.spyOn(fs, "renameSync").mockImplementation((from, to) => (`${to}`.endsWith(".json") || steps-- > 0 ? renameSync(from, to) : dead()));
  vi.spyOn(fs, "unlinkSync").mockImplementation(dead);
  await expect(volume.rename("a", "b", flags)).rejects.toThrow("killed");
  vi.restoreAllMocks();
  expect(fs.readdirSync(folder).join()).toContain(".tabvisor-");
  vi.spyOn(process, "kill").mockImplementation(dead);
  const entries = await (await openVolume(folder)).readdir();
  const contentOf = ({ name, mode }) => (mode === S_IFCHR ? "whiteout" : fs.readFileSync(join(folder, name), "utf8"));
  expect(Object.fromEntries(entries.map((entry) => [entry.name, contentOf(entry)]))).toEqual(expected);
});
