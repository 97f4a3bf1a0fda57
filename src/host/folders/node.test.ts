import fs from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { constants, openVolume } from "../../volume.ts";
import { scratchShare } from "../../volume/testing/volumes.ts";
import { needs } from "../../../test/support/needs.ts";

const { O_RDWR, O_CREAT, O_TRUNC, S_IFBLK, S_IFREG, S_IFDIR } = constants;

test("the host gets no device, set-id file, new owner or stray file", async () => {
  const { folder } = scratchShare();
  const volume = await openVolume(folder);
  await volume.mknod("disk", S_IFBLK | 0o660, 0x800);
  await volume.writeFile("tool", "text", { mode: 0o6755, uid: 1234 });
  await volume.mkdir("group");
  await volume.chmod("group", 0o2775);
  const modes = fs.readdirSync(folder).map((name) => [name, fs.lstatSync(join(folder, name)).mode]);
  expect(Object.fromEntries(modes)).toEqual({ disk: S_IFREG | 0o660, tool: S_IFREG | 0o755, group: S_IFDIR | 0o775 });
  expect(fs.statSync(join(folder, "tool")).uid).toBe(process.getuid());
});

test("a set-id file of the host's cannot be rewritten or linked with its bits", async () => {
  const { folder } = scratchShare();
  const volume = await openVolume(folder);
  fs.writeFileSync(join(folder, "tool"), "old");
  fs.chmodSync(join(folder, "tool"), 0o4755);
  await expect(volume.link("tool", "second")).rejects.toThrow("EPERM");
  await volume.writeFile("tool", "new");
  expect(fs.statSync(join(folder, "tool")).mode).toBe(S_IFREG | 0o755);
});

test("a directory that becomes a symlink between two requests leads nowhere", async () => {
  const { folder, outside } = scratchShare();
  fs.mkdirSync(join(outside, "private/deep"), { recursive: true });
  fs.writeFileSync(join(outside, "private/deep/file"), "private");
  const volume = await openVolume(folder);
  await volume.mkdir("d");
  await volume.mkdir("d/deep");
  await volume.rename("d", "moved");
  await volume.symlink(join(outside, "private"), "d");
  const path = ["d", "deep", "file"];
  const attempts = [volume.readFile(path), volume.unlink(path), volume.chmod(path, 0), volume.link(path, "mine"), volume.readdir(["d"])];
  for (const attempt of attempts) await expect(attempt).rejects.toThrow("ENOTDIR");
  await expect(volume.open(["d"], O_RDWR | O_CREAT | O_TRUNC)).rejects.toThrow("ELOOP");
  expect(fs.readFileSync(join(outside, "private/deep/file"), "utf8")).toBe("private");
});

test("metadata follows a file that the host renames, and yields to the host's own changes", async () => {
  const { folder, outside } = scratchShare();
  const volume = await openVolume(folder);
  await volume.writeFile("a", "", { mode: 0o4755, uid: 7 });
  await volume.setTimes("a", 1n, 123n);
  fs.renameSync(join(folder, "a"), join(folder, "b"));
  expect(await volume.lstat("b")).toMatchObject({ mode: S_IFREG | 0o4755, uid: 7, mtimeNs: 123n });
  fs.chmodSync(join(folder, "b"), 0o600);
  fs.utimesSync(join(folder, "b"), 5, 5);
  expect(await volume.lstat("b")).toMatchObject({ mode: S_IFREG | 0o600, uid: 7, mtimeNs: 5_000_000_000n });
  await volume.unlink("b");
  expect(fs.readdirSync(join(outside, "state/tabvisor/metadata"))).toEqual([]);
});

test("the options give the owner, hide permissions and forbid changes", async () => {
  const { folder } = scratchShare();
  fs.writeFileSync(join(folder, "file"), "text", { mode: 0o755 });
  const volume = await openVolume(folder, { readOnly: true, uid: 5, gid: 6, fileMask: 0o117 });
  expect(await volume.lstat("file")).toMatchObject({ uid: 5, gid: 6, mode: S_IFREG | 0o640 });
  const file = await volume.open("file");
  const changes = [
    volume.writeFile("file", ""),
    volume.open("file", O_TRUNC),
    volume.open("new", O_CREAT),
    volume.mkdir("d"),
    volume.unlink("file"),
    volume.rename("file", "b"),
    volume.link("file", "b"),
    volume.chmod("file", 0),
    file.setAttributes({ mode: 0 }),
    file.setXattr("user.a", new Uint8Array()),
  ];
  expect((await Promise.allSettled(changes)).map(({ reason }) => reason?.code)).toEqual(changes.map(() => "EROFS"));
  expect(fs.readdirSync(folder)).toEqual(["file"]);
});

test(
  "a folder that the host renames is followed, until another takes its path",
  needs(process.platform === "linux", "only Linux can follow a renamed folder"),
  async () => {
    const { folder } = scratchShare();
    const volume = await openVolume(folder);
    fs.renameSync(folder, `${folder}.old`);
    await volume.writeFile("first", "");
    fs.mkdirSync(folder);
    await volume.writeFile("second", "");
    expect([fs.readdirSync(`${folder}.old`), fs.readdirSync(folder)]).toEqual([["first"], ["second"]]);
  },
);

test("a folder that vanishes gives ENOENT, and its open files still work", async () => {
  const { folder } = scratchShare();
  const volume = await openVolume(folder);
  await volume.writeFile("file", "text");
  const file = await volume.open("file");
  fs.rmSync(folder, { recursive: true });
  await expect(volume.writeFile("new", "")).rejects.toThrow("ENOENT");
  expect(await file.read(new Uint8Array(10), 0)).toBe(4);
});
