// Snapshots and migration, with a guest that only echoes. The host changes the disks in its place.
import { mkdirSync, readdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { host } from "../src/host/node.ts";
import { Machine } from "tabvisor";
import { SnapshotReader } from "../src/state/snapshot-reader.ts";
import { scratch, tabvisor } from "./support/command.ts";
import { content, ECHOING, expectAlive, refusal, rewritten, start, tracked } from "./support/snapshots.ts";

const FIXTURES = join(import.meta.dirname, "fixtures");
const { folder, file } = scratch(afterAll);

describe("a snapshot", () => {
  let original: Machine;
  let snapshot: Blob;
  let bytes: Uint8Array;

  beforeAll(async () => {
    original = await Machine.start({ ...ECHOING, memory: "3G", disks: ["mem:1G"] });
    await original.console.write("earlier");
    await original.console.waitFor("earlier");
    await original.pause();
    await original.console.write("unread");
    snapshot = await original.save();
    bytes = new Uint8Array(await snapshot.arrayBuffer());
  });
  afterAll(() => original.stop());

  test("has the scrollback and the unread input, no zero pages, and a kernel to reboot with", async () => {
    expect(original.state).toBe("paused");
    expect(snapshot.size).toBeLessThan(20_000);
    const copy = await tracked(Machine.restore(snapshot));
    await copy.console.waitFor("unread");
    expect(copy.console.text).toBe("earlierunread");
    await copy.reset();
    await expectAlive(copy);
    await original.resume();
    await expectAlive(original);
  });

  test("is refused if it is empty, foreign, truncated or corrupt", async () => {
    expect(await refusal(new Uint8Array())).toContain("is empty");
    expect(await refusal(ECHOING.kernel)).toContain("is not a tabvisor snapshot");
    expect(await refusal(bytes.subarray(0, -1))).toContain("truncated");
    const reader = await SnapshotReader.open(snapshot, host.openFile);
    const inMemory = Number(reader.index.chunksEnd) - 5;
    expect(await refusal(bytes.with(inMemory, bytes[inMemory]! ^ 1))).toMatch(/is corrupt: the checksum/);
    await expectAlive(original);
  });

  test("that is restored lazily fails with the cause when the guest reaches damage", async () => {
    const { index } = await SnapshotReader.open(snapshot, host.openFile);
    const inKernel = Number(index.chunks.find(({ gpa }) => gpa === 0x100_0000n)!.position) + 20;
    const vm = await tracked(Machine.restore(bytes.with(inKernel, bytes[inKernel]! ^ 1), { lazy: true }));
    expect(await vm.waitForHalt()).toMatchObject({ reason: "failure", message: expect.stringContaining("is corrupt") });
  });

  test("from a newer version is restored if its news can be ignored, and otherwise refused", async () => {
    const unknownField = { no: 999, wireType: 0, data: Uint8Array.of(1) };
    await expectAlive(
      await tracked(Machine.restore(await rewritten(snapshot, (header, state) => (header.$unknown = state.$unknown = [unknownField])))),
    );
    expect(await refusal(await rewritten(snapshot, (header) => header.requiredFeatures.push("avx2")))).toMatch(/newer version.*avx2/);
    expect(await refusal(await rewritten(snapshot, (_, state) => (state.devices.network = Uint8Array.of())))).toMatch(/lacks: network/);
    expect(await refusal(await rewritten(snapshot, (_, state) => (state.devices.rtc = Uint8Array.of())))).toContain("impossible value");
  });

  test("brings its own configuration", async () => {
    expect(await refusal(snapshot, { memory: "1G" })).toContain('cannot be given "memory"');
    expect(await refusal(snapshot, { disks: { 5: "other.img" } })).toContain("no image at LUN 5");
  });

  test("is described by the command line, which refuses a damaged one", async () => {
    const { stdout } = await tabvisor(["snapshot", "info", file("good", bytes), "--json"]);
    expect(JSON.parse(stdout)).toMatchObject({ version: 1, memory: 3 * 2 ** 30, disks: [{ lun: 0, size: 2 ** 30, changedBytes: 0 }] });
    expect(await tabvisor(["snapshot", "info", file("cut", bytes.subarray(0, 999))])).toMatchObject({
      code: 2,
      stderr: expect.stringContaining("truncated"),
    });
  });

  test("that fails to be saved leaves the earlier file whole", async () => {
    const vm = await start({ disks: [file("vanishing.img", Buffer.alloc(4096))].map((path) => `memdiff:${path}`) });
    const target = file("earlier.tabvisor", bytes);
    writeFileSync(join(folder, "vanishing.img"), "");
    await expect(vm.saveTo(target)).rejects.toThrow("vanishing.img");
    expect(readFileSync(target).equals(bytes)).toBe(true);
    expect(readdirSync(folder).filter((name) => name.includes("partial"))).toEqual([]);
    await expectAlive(vm);
  });
});

test.each(readdirSync(FIXTURES).filter((name) => name.endsWith(".tabvisor")))("%s is still restored", async (name) => {
  const vm = await tracked(Machine.restore(join(FIXTURES, name)));
  expect(vm.console.text).toBe("saved");
  expect(await vm.disks.list()).toMatchObject([
    { lun: 0, size: 2 ** 20 },
    { lun: 1, type: "dvd" },
  ]);
  expect((await content(vm, 0)).toString("latin1", 506, 524)).toBe("\0\0\0\0\0\0sectorsector");
  expect((await content(vm, 1)).toString("latin1", 0, 8)).toBe("discdisc");
  expect(Buffer.from(await vm.shares.share!.readFile("note")).toString()).toBe("shared");
  await expectAlive(vm);
});

describe("a snapshot's disks", () => {
  const image = Buffer.alloc(2 ** 20, "image");

  test("keep their changes and their sizes, and a base must be the same wherever it is now", async () => {
    const base = file("base.img", image);
    const vm = await start({
      disks: [`memdiff:${base}`, { disk: "memdiff:blob.img", files: [new File([image], "blob.img")] }, `${base},dvd`],
    });
    await vm.disks.resize(0, "512K", { shrink: true });
    await vm.disks.resize(0, "2M");
    await vm.disks.changeDisc(2, null);
    const snapshot = await vm.save();
    renameSync(base, `${base}.moved`);
    expect(await refusal(snapshot)).toMatch(/LUN 0.*base\.img/);
    expect(await refusal(snapshot, { disks: { 0: file("edited.img", image.with(777_777, 0)) } })).toMatch(/base disk of LUN 0 has changed/);
    const copy = await tracked(Machine.restore(snapshot, { disks: { 0: `${base}.moved` } }));
    expect((await content(copy, 0)).equals(Buffer.concat([image.subarray(0, 2 ** 19)], 2 ** 21))).toBe(true);
    expect((await content(copy, 1)).equals(image)).toBe(true);
    expect((await copy.disks.list())[2]).toMatchObject({ type: "dvd", size: 0 });
  });

  test("are found from another working directory, and in a folder that has moved", async () => {
    const [before, after, home] = [join(folder, "before"), join(folder, "after"), process.cwd()];
    onTestFinished(() => process.chdir(home));
    mkdirSync(join(before, "shared"), { recursive: true });
    process.chdir(before);
    writeFileSync("near.img", image);
    writeFileSync("shared/note", "");
    const vm = await start({ disks: ["diff:layer:near.img"], shares: ["shared"] });
    const snapshot = await vm.save();
    await vm.stop();
    for (const directory of [home, after]) {
      if (directory === after) renameSync(before, after);
      process.chdir(directory);
      const copy = await tracked(
        Machine.restore(snapshot, directory === after ? { disks: ["diff:layer:near.img"], shares: ["shared"] } : {}),
      );
      expect((await copy.disks.list())[0]!.levels.map(({ format }) => format)).toEqual(["diff", "raw"]);
      expect(await copy.shares.share!.readFile("note")).toHaveLength(0);
      await copy.stop();
    }
  });
});

describe("a migration", () => {
  /** Passes the messages on, until `cut` is true of one. Then it closes both sides. */
  function relay(cut: (type: string) => boolean) {
    const [near, far] = [new MessageChannel(), new MessageChannel()];
    const close = () => [near.port2, far.port1].forEach((port) => port.close());
    near.port2.onmessage = ({ data }) => (cut(data.type) ? close() : far.port1.postMessage(data));
    far.port1.onmessage = ({ data }) => (cut(data.type) ? close() : near.port2.postMessage(data));
    onTestFinished(close);
    return [near.port1, far.port2] as const;
  }

  test("hands over the machine with its files, and leaves a paused one paused", async () => {
    const source = await start({ disks: [file("handed.img", Buffer.alloc(4096))] });
    await expectAlive(source);
    await source.pause();
    const id = await source.inspect("generationId");
    const { port1, port2 } = new MessageChannel();
    const [{ blackoutMs }, target] = await Promise.all([source.migrate(port1), tracked(Machine.receive(port2))]);
    expect(blackoutMs).toBeGreaterThan(0);
    expect([source.state, target.state]).toEqual(["stopped", "paused"]);
    expect(target.console.text).toBe(source.console.text);
    expect(await target.inspect("generationId")).toEqual(id);
    await target.resume();
    await expectAlive(target);
  });

  test("ends with the source stopped and all progress reported, however late its owner reads the news", async () => {
    const source = await start();
    // The workers go on while this thread stands still, so all that they say waits for it at once.
    const stall = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 100);
    const { port1: near, port2: far } = new MessageChannel();
    let sentBytes = 0;
    const onProgress = (progress) => (sentBytes = progress.sentBytes);
    const stalls = setInterval(stall, 0);
    onTestFinished(() => clearInterval(stalls));
    const migrated = source.migrate(near, { onProgress }).then((result) => [source.state, result.sentBytes - sentBytes]);
    await tracked(Machine.receive(far));
    expect(await migrated).toEqual(["stopped", 0]);
  });

  test("that is cut off before the hand-over leaves the source running, with its files", async () => {
    const path = file("kept.img", Buffer.alloc(4096));
    const source = await start({ disks: [path] });
    for (const step of ["ready", "record", "restored"]) {
      const [near, far] = relay((type) => type === step);
      const outcomes = await Promise.allSettled([source.migrate(near), Machine.receive(far)]);
      expect(outcomes.map((outcome) => outcome.status === "rejected" && outcome.reason.message)).toEqual([
        "the target closed the connection",
        "the source closed the connection",
      ]);
      expect(source.state).toBe("running");
      await expectAlive(source);
    }
    await source.disks.resize(0, 8192);
    expect(readFileSync(path).length).toBe(8192);
  });

  test("fails with the target's cause, or is cancelled, and the source goes on", async () => {
    const source = await start();
    const refused = new MessageChannel();
    const receiving = Machine.receive(refused.port2, { disks: { 3: "other.img" } }).catch(() => undefined);
    await expect(source.migrate(refused.port1)).rejects.toThrow("the target gave up: the saved machine has no image at LUN 3");
    await receiving;
    const unanswered = new MessageChannel();
    await expect(source.migrate(unanswered.port1, { signal: AbortSignal.abort(new Error("enough")) })).rejects.toThrow("enough");
    await expect(source.migrate({} as never)).rejects.toThrow("needs a MessagePort");
    await expectAlive(source);
  });
});
