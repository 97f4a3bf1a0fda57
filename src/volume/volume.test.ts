import { describe, expect, test, vi } from "vitest";
import { constants, openVolume } from "../volume.ts";
import { MemoryStore } from "./memory-store.ts";
import { FakeDisk } from "./testing/fake-handles.ts";
import { runOperations } from "./testing/operations.ts";
import { handleVolume, scratchShare } from "./testing/volumes.ts";
import { LocalVolume } from "./volume.ts";
import { needs } from "../../test/support/needs.ts";

const { O_RDWR, O_WRONLY, O_CREAT, O_TRUNC, O_APPEND, O_DIRECTORY, S_IFCHR, S_IFREG } = constants;
const bytes = (text) => new TextEncoder().encode(text);
const textOf = async (volume, path) => new TextDecoder().decode(await volume.readFile(path));

/** One of each thing that a plain folder cannot hold. */
const FURNISH = [
  ["mkdir", "d", 0o1770],
  ["open", 0, "d/file", O_CREAT | O_RDWR, 0o600],
  ["write", 0, 70_000, "text"],
  ["close", 0],
  ["chown", "d/file", 1000, 77],
  ["chmod", "d/file", 0o4711],
  ["link", "d/file", "hard"],
  ["symlink", "/etc/passwd", "soft"],
  ["mknod", "null", S_IFCHR | 0o666, 0x103],
  ["setXattr", "hard", "user.note", "kept", 0],
  ["setTimes", "hard", "1000000000123456789"],
  ["rename", "d", "e", 0],
];
const survey = async (volume) => [
  await runOperations(volume, [["tree"], ["getXattr", "e/file", "user.note"], ["readlink", "soft"]]),
  (await volume.readdir()).map(({ id }) => id),
];

const BACK_ENDS = {
  memory: () => () => openVolume("mem:"),
  "a host folder":
    ({ folder } = scratchShare()) =>
    () =>
      openVolume(folder),
  "a browser's folder":
    (disk = new FakeDisk()) =>
    () =>
      handleVolume(disk),
};

describe.each(Object.keys(BACK_ENDS))("on %s", (name) => {
  const open = () => BACK_ENDS[name]()();

  test("no path leads outside", async () => {
    const volume = await open();
    await volume.mkdir("d");
    await volume.symlink("/", "absolute");
    await volume.symlink("../..", "d/up");
    for (const path of ["..", "d/../../x", "/etc/passwd", "absolute/etc", "d/up/x"]) {
      await expect(volume.stat(path), path).rejects.toThrow("leads outside the volume");
      await expect(volume.writeFile(path, ""), path).rejects.toMatchObject({ code: "EACCES", errno: 13 });
    }
    for (const names of [[".."], ["d/up"], ["a\0"], [""]]) await expect(volume.lstat(names)).rejects.toThrow("EINVAL");
    await expect(volume.lstat(["absolute", "etc"])).rejects.toThrow("ENOTDIR");
  });

  test("a final slash stops a creation before a symlink is followed", async () => {
    const volume = await open();
    await volume.symlink("loop", "loop");
    await expect(volume.open("loop/", O_CREAT)).rejects.toThrow("EISDIR");
    await volume.symlink("loop/", "to loop");
    await expect(volume.open("to loop", O_CREAT)).rejects.toThrow("EISDIR");
    await expect(volume.open("loop/")).rejects.toThrow("ELOOP");
    await expect(volume.open("loop", O_CREAT)).rejects.toThrow("ELOOP");
  });

  test("a write by anyone but root drops the set-id bits", async () => {
    const volume = await open();
    const file = await volume.open("tool", O_CREAT | O_RDWR, { mode: 0o6755 });
    await file.write(bytes("root"), 0);
    expect((await file.stat()).mode).toBe(S_IFREG | 0o6755);
    await file.write(bytes("user"), 0, { callerUid: 1000 });
    expect((await file.stat()).mode).toBe(S_IFREG | 0o755);
    await volume.chmod("tool", 0o6745);
    await volume.truncate("tool", 0, { callerUid: 1000 });
    expect((await file.stat()).mode).toBe(S_IFREG | 0o2745);
  });

  test("a listing resumes where it was while entries come and go", async () => {
    const volume = await open();
    for (const each of "abcd") await volume.writeFile(each, "");
    const directory = await volume.open("", O_DIRECTORY);
    const first = await directory.readdir(0, 2);
    await volume.unlink("a");
    await volume.writeFile("0", "");
    const names = [...first, ...(await directory.readdir(first[1].next))].map((entry) => entry.name);
    expect(names).toEqual(["a", "b", "c", "d"]);
    expect((await directory.readdir()).map((entry) => entry.name)).toEqual(["0", "b", "c", "d"]);
  });

  test(
    "metadata and ids are there when it is opened again",
    needs(name !== "memory", "a volume in memory cannot be opened again"),
    async () => {
      const reopen = BACK_ENDS[name]();
      const volume = await reopen();
      expect(await runOperations(volume, FURNISH)).not.toContainEqual({ errno: expect.anything() });
      const before = await survey(volume);
      await volume.close();
      expect(await survey(await reopen())).toEqual(before);
    },
  );
});

describe("in memory", () => {
  const defaults = { uid: 0, gid: 0, fileMask: 0, directoryMask: 0 };

  test("a saved volume comes back the same", async () => {
    const [original, copy] = [new MemoryStore(2 ** 20, defaults), new MemoryStore(2 ** 20, defaults)];
    await runOperations(new LocalVolume(original), FURNISH);
    copy.restore(original.save());
    expect(await survey(new LocalVolume(copy))).toEqual(await survey(new LocalVolume(original)));
    expect(() => new MemoryStore(2 ** 20, defaults).restore(original.save().subarray(0, 40))).toThrow("damaged");
  });

  test("a full volume refuses more, keeps what it has, and gets the space back", async () => {
    const volume = await openVolume("mem:1M");
    await volume.writeFile("kept", "whole");
    const { freeBlocks } = await volume.statfs();
    await expect(volume.writeFile("large", new Uint8Array(2 ** 20))).rejects.toMatchObject({ code: "ENOSPC" });
    expect(await textOf(volume, "kept")).toBe("whole");
    await volume.unlink("large");
    expect((await volume.statfs()).freeBlocks).toBe(freeBlocks);
  });
});

describe("in a browser's folder", () => {
  test("the folder gets only real files, and the host's changes show", async () => {
    const disk = new FakeDisk();
    const volume = await handleVolume(disk);
    await runOperations(volume, FURNISH);
    expect([...disk.top.keys()]).toEqual(["e"]);
    disk.top.get("e").set("file", disk.file("from the host"));
    disk.top.set("new", disk.file("1"));
    expect(await textOf(volume, "hard")).toBe("from the host");
    expect((await volume.lstat("hard")).mtimeNs).toBeGreaterThan(1_700_000_000n * 10n ** 9n);
    disk.top.delete("e");
    expect((await volume.readdir()).map((entry) => entry.name)).toEqual(["new", "null", "soft"]);
  });

  test("a file that stays open reaches the host, and does not undo the host's writes", async () => {
    const disk = new FakeDisk();
    const volume = await handleVolume(disk);
    const onHost = () => new TextDecoder().decode(disk.top.get("log").bytes);
    const file = await volume.open("log", O_CREAT | O_WRONLY | O_APPEND);
    await file.write(bytes("a"), 0);
    await vi.waitFor(() => expect(onHost()).toBe("a"), 10_000);
    await file.write(bytes("b"), 0);
    disk.top.set("log", disk.file("aHOST"));
    expect((await file.stat()).size).toBe(6);
    await file.write(bytes("c"), 0);
    disk.top.set("log", disk.file(`${onHost()}HOST`));
    await file.close();
    expect(onHost()).toBe("aHOSTbHOSTc");
  });

  test("when it is full, a file keeps its old content and the error is not lost", async () => {
    const disk = Object.assign(new FakeDisk(), { maxFileSize: 100 });
    const volume = await handleVolume(disk);
    await volume.writeFile("file", "old");
    const file = await volume.open("file", O_WRONLY | O_TRUNC);
    await file.write(bytes("new"), 0);
    await expect(file.write(new Uint8Array(100), 3)).rejects.toThrow("ENOSPC");
    await expect(file.close()).rejects.toThrow("ENOSPC");
    expect(await textOf(volume, "file")).toBe("old");
  });

  test("records of version 1 are read, and those of a later one refused", async () => {
    const disk = new FakeDisk();
    const times = { atimeNs: 1n, mtimeNs: 2n, ctimeNs: 3n, birthtimeNs: 4n };
    const inode = { mode: 0o120777, uid: 5, gid: 6, rdev: 0, target: "there" };
    disk.records.set("2", { version: 1, id: 2, inode, times, xattrs: new Map(), places: [[1, "link"]], owned: true });
    expect(await (await handleVolume(disk)).lstat("link")).toMatchObject({ id: 2n, uid: 5, size: 5, ...times });
    disk.records.get("2").version = 2;
    await expect(handleVolume(disk)).rejects.toThrow("newer version");
  });
});

test.each([
  ["", {}, "source must be"],
  ["mem:lots", {}, "not a size"],
  ["mem:", { uid: -1 }, "uid must be"],
  ["mem:", { readonly: true }, "readonly"],
  ["/no/such/folder", {}, "no such file"],
  [import.meta.filename, {}, "not a folder"],
  ["opfs:name", {}, "only a browser"],
])("opening %s with %j is refused", async (source, options, message) => {
  await expect(openVolume(source, options)).rejects.toThrow(message);
});
