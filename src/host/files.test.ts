// How Node opens a user's files: locks, losses, modes, devices and pipes. No machine runs here.
import { execFileSync, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import * as fs from "node:fs";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { MiB } from "../base/size.ts";
import { noise, readDisk } from "../disk/testing/fakes.ts";
import { contentOf, open, qemuImg, scratchFolder, using } from "../disk/testing/files.ts";
import { readWholeFile } from "../machine/file-loader.ts";
import { openVolume } from "../volume/open.ts";
import { holdNodeFile } from "./node-held-file.ts";
import { checkNodeOutput, writeNodeImage } from "./node-sink.ts";
import { needs } from "../../test/support/needs.ts";

const path = scratchFolder();
const SECTOR = noise(512, 7);
const image = (name: string, size = MiB) => (fs.writeFileSync(path(name), noise(size)), path(name));
const modeOf = (file: string) => fs.statSync(file).mode & 0o777;
const descriptors = () => fs.readdirSync("/proc/self/fd").length;
const NAMESPACES = needs(spawnSync("unshare", ["-rmnpf", "true"]).status === 0, "this user cannot make namespaces with unshare");

describe("the lock", () => {
  test("a base or a parent has no writer while it is read, and no reader while it is written", async () => {
    const base = image("base");
    fs.linkSync(base, path("hard"));
    qemuImg("create", "-f", "qcow2", "-b", "base", "-F", "raw", path("child"));
    for (const reader of [`memdiff:${base}`, `${path("child")},ro`]) {
      await using(reader, async () => {
        await using(`${base},ro`, readDisk);
        await expect(open(path("hard"))).rejects.toThrow(/in use by another/);
      });
      await using(path("hard"), () => expect(open(reader)).rejects.toThrow(/in use by another disk or machine, which is writing/));
    }
  });

  test("it holds in other namespaces, through a bind mount of the one file, and dies with its owner", NAMESPACES, async () => {
    const [disk, mounted] = [image("shared"), image("mounted")];
    const script = `const { openNodeFile } = await import(${JSON.stringify(new URL("node-file.ts", import.meta.url))});
      console.log(await openNodeFile(process.argv[1], { writable: true }).then(() => "held", (error) => error.message));
      process.stdin.resume();`;
    const contender = async () => {
      const shell = 'mount --bind "$1" "$2" && exec "$3" --import tsx --input-type=module -e "$4" "$2"';
      const child = spawn("unshare", ["-rmnpf", "--kill-child", "sh", "-c", shell, "sh", disk, mounted, process.execPath, script]);
      onTestFinished(() => void child.kill("SIGKILL"));
      return { child, answer: String(await once(child.stdout, "data")) };
    };
    await using(disk, async () => expect((await contender()).answer).toMatch(/in use by another/));
    const { child, answer } = await contender();
    expect(answer).toBe("held\n");
    await expect(open(disk)).rejects.toThrow(/in use by another/);
    child.kill("SIGKILL");
    await once(child, "close");
    await using(disk, readDisk);
  });

  test("a file that is written costs one descriptor", async () => {
    const files = Array.from({ length: 100 }, (_, index) => image(`many-${index}`, 512));
    const before = descriptors();
    const disks = await Promise.all(files.map(open));
    expect(descriptors() - before).toBeLessThan(110);
    for (const disk of disks) await disk.close();
  });
});

describe("a file that is lost", () => {
  const LOSSES = {
    deleted: (file: string) => fs.rmSync(file),
    replaced: (file: string) => fs.renameSync(image("other"), file),
    "cut short": (file: string) => fs.truncateSync(file, 0),
  };

  test.for(Object.entries(LOSSES))("an image or a layer that is %s after its last flush fails to close", async ([how, lose]) => {
    for (const [file, text] of [
      [image("lost"), path("lost")],
      [path(how), `diff:${path(how)}:${image("under")}`],
    ] as const) {
      const disk = await open(text);
      await disk.write(1, [SECTOR]);
      await disk.flush();
      lose(file);
      await expect(disk.flush()).rejects.toThrow(/while in use/);
      await expect(disk.close()).rejects.toThrow(/while in use/);
    }
  });

  test("a rename loses nothing", async () => {
    const base = image("renamed-base");
    await using(`diff:${path("before")}:${base}`, (disk) => (fs.renameSync(path("before"), path("after")), disk.write(0, [SECTOR])));
    expect((await contentOf(`diff:${path("after")}:${base}`)).subarray(0, 512)).toEqual(SECTOR);
    const held = await holdNodeFile(path("vars"), 10);
    fs.renameSync(path("vars"), path("moved-vars"));
    await held.replace(Buffer.from("new"));
    await held.close();
    expect([fs.existsSync(path("vars")), fs.readFileSync(path("moved-vars"), "utf8")]).toEqual([false, "new"]);
  });

  test.for(["", ",write-back"])("a cache%s that is deleted loses nothing, since its disk has the writes", async (ending) => {
    const base = image("cached", 4 * MiB);
    const data = noise(3 * MiB, 9);
    await using(`cache:${path("cache")}:${base},cache-size=1M${ending}`, async (disk) => {
      fs.rmSync(path("cache"));
      for (let at = 0; at < data.length; at += 65_536) await disk.write(at / 512, [data.subarray(at, at + 65_536)]);
      expect((await readDisk(disk, 0, data.length)).equals(data)).toBe(true);
    });
    expect(fs.readFileSync(base).subarray(0, data.length).equals(data)).toBe(true);
  });

  test("an NVRAM file that is replaced is not written, and fails to close", async () => {
    const held = await holdNodeFile(path("lost-vars"), 10);
    fs.renameSync(image("stranger", 3), path("lost-vars"));
    await expect(held.replace(Buffer.from("new"))).rejects.toThrow("deleted or replaced");
    await expect(held.close()).rejects.toThrow("deleted or replaced");
    expect(fs.readFileSync(path("lost-vars"))).toEqual(noise(3));
  });
});

describe("modes", () => {
  test.for([0, 0o277])("new files are private under the umask %d", async (mask) => {
    const base = image("public");
    const before = process.umask(mask);
    onTestFinished(() => void process.umask(before));
    const [layer, cache, vars, output] = ["layer", "cache", "vars", "output"].map((name) => path(`${name}-${mask}`)) as string[];
    await using(`diff:${layer}:cache:${cache}:${base}`, readDisk);
    const held = await holdNodeFile(vars!, 1);
    await held.replace(SECTOR).finally(() => held.close());
    await writeNodeImage(output!, async () => {
      const partial = fs.readdirSync(path()).find((name) => name.endsWith(".partial"))!;
      expect(modeOf(path(partial)) & 0o077).toBe(0);
    });
    expect([layer, cache, vars, output].map((file) => modeOf(file!))).toEqual([0o600, 0o600, 0o600, 0o600]);
  });

  test("a layer that others can read becomes private when it is opened for writing, and nothing else does", async () => {
    const [base, stranger, layer] = [image("old-base"), image("no-layer"), path("old-layer")];
    await using(`diff:${layer}:${base}`, readDisk);
    for (const file of [base, stranger, layer]) fs.chmodSync(file, 0o644);
    await contentOf(`diff:${layer}:${base}`);
    expect(modeOf(layer)).toBe(0o644);
    await using(`diff:${layer}:${base}`, readDisk);
    await using(base, (disk) => disk.write(1, [SECTOR]));
    await expect(open(`diff:${stranger}:${base}`)).rejects.toThrow("is not a layer");
    expect([base, stranger, layer].map(modeOf)).toEqual([0o644, 0o644, 0o600]);
  });

  test.for([0o644, 0o640, 0o600])("a copy is as readable as its source, whose mode is %d", async (mode) => {
    const before = process.umask(0o022);
    onTestFinished(() => void process.umask(before));
    fs.chmodSync(image("source"), mode);
    await using(`${path("source")},ro`, () => writeNodeImage(path(`copy-${mode}`), async () => {}, { asSources: true }));
    expect(modeOf(path(`copy-${mode}`))).toBe(mode);
  });
});

test("an output is checked without a trace", async () => {
  fs.mkdirSync(path("outputs"));
  await checkNodeOutput(path(`outputs/${"n".repeat(255)}`));
  await expect(checkNodeOutput(path("outputs/missing/x"))).rejects.toThrow("no such file");
  await expect(checkNodeOutput(path("outputs"))).rejects.toThrow("it is a folder");
  await expect(checkNodeOutput(`${path("outputs/new")}/`)).rejects.toThrow("it is a folder");
  execFileSync("mkfifo", [path("output-pipe")]);
  await expect(checkNodeOutput(path("output-pipe"))).rejects.toThrow("not a regular file");
  expect(fs.readdirSync(path("outputs"))).toEqual([]);
});

test("a block device is a disk or a base of its real size, and is never replaced", async ({ skip }) => {
  const size = 3 * MiB + 512;
  const made = spawnSync("losetup", ["--find", "--show", image("backing", size)], { encoding: "utf8" });
  if (made.status !== 0) skip("this computer cannot make a loop device");
  const device = made.stdout.trim();
  onTestFinished(() => void execFileSync("losetup", ["--detach", device]));
  expect((await contentOf(device)).equals(noise(size))).toBe(true);
  await using(device, async (disk) => {
    await disk.write(size / 512 - 1, [SECTOR]);
    await expect(disk.resize(1)).rejects.toThrow("it is a block device");
  });
  expect(fs.readFileSync(path("backing")).subarray(-512)).toEqual(SECTOR);
  await using(`diff:${path("on-device")}:${device}`, (disk) => expect(disk.sectorCount).toBe(size / 512));
  await expect(checkNodeOutput(device)).rejects.toThrow("not a regular file");
  await expect(open(`diff:${device}:mem:1M`)).rejects.toThrow("not a regular file");
});

test("a device with 4096-byte sectors is a disk with such sectors", async ({ skip }) => {
  const made = spawnSync("losetup", ["--find", "--show", "--sector-size", "4096", image("backing-4k")], { encoding: "utf8" });
  if (made.status !== 0) skip("this computer cannot make a loop device");
  onTestFinished(() => void execFileSync("losetup", ["--detach", made.stdout.trim()]));
  expect(await using(made.stdout.trim(), ({ sectorSize, sectorCount }) => [sectorSize, sectorCount])).toEqual([4096, 256]);
});

test("a symlink that a guest made in an earlier run is not followed out of its folder, and the user's own is", async () => {
  vi.stubEnv("XDG_STATE_HOME", path("state"));
  onTestFinished(() => void vi.unstubAllEnvs());
  fs.mkdirSync(path("was-shared"));
  fs.writeFileSync(path("notes"), "mine");
  const volume = await openVolume(path("was-shared"));
  await volume.symlink("../notes", "planted");
  await volume.close();
  fs.renameSync(path("was-shared"), path("renamed-share"));
  const write = (name: string) => writeNodeImage(path(name), (sink) => sink.write(0, Buffer.from("new")));
  await expect(write("renamed-share/planted")).rejects.toThrow("a guest may have made it");
  await expect(open(path("renamed-share/planted"))).rejects.toThrow("a guest may have made it");
  expect(fs.readFileSync(path("notes"), "utf8")).toBe("mine");
  fs.symlinkSync("notes", path("own-link"));
  await write("own-link");
  expect(fs.readFileSync(path("notes"), "utf8")).toBe("new");
});

test("a named pipe is read whole, though its writer comes late", async () => {
  execFileSync("mkfifo", [path("pipe")]);
  const reading = readWholeFile(path("pipe"));
  await fs.promises.writeFile(path("pipe"), noise(MiB));
  expect(noise(MiB).equals(await reading)).toBe(true);
  await expect(open(path("pipe"))).rejects.toThrow("not a regular file");
});
