// The default guest with its disks relayed. The tests share one machine, which the last ones move and end.
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { afterAll, beforeAll, describe, expect, test, vi } from "vitest";
import { ConfigError, Machine, ServicingError } from "../src/index.ts";
import { ROOT, scratch } from "./support/command.ts";
import { endLoad, progress, requestCounts, startLoad } from "./support/disk-load.ts";
import { output } from "./support/linux-checks.ts";
import { tinyGuest } from "./support/tiny-guests.ts";

/** The library's bundle is another build than the one from source that these machines start with. */
const BUILT = join(ROOT, "lib/node/paravisor-worker.js");
const PATIENT = { deadlineMs: 100_000 };
const SOON = { timeout: 100_000, interval: 100 };

vi.setConfig({ testTimeout: 600_000, hookTimeout: 600_000 });

const { folder, file } = scratch(afterAll);
let vm;
beforeAll(async () => {
  vm = await Machine.start({ paravisor: true, memory: "128M", disks: ["mem:8M"] });
  await vm.exec("until [ -e /dev/sdb ]; do sleep 0.1; done");
});
afterAll(() => vm?.stop());

const paravisor = (path) => vm.inspect(`paravisor/${path}`, { timeout: 100_000 });
const failure = (options) =>
  vm.service({ ...PATIENT, ...options }).then(
    () => expect.unreachable(),
    (error) => error,
  );
const sizeOf = async (device) => Number((await vm.exec(`cat /sys/block/${device}/size`)).stdout) * 512;

const PORT = 'import { workerData as port } from "node:worker_threads"';

/** The real build, except that it exits right after it has begun on this call. */
function buildThatDiesIn(call) {
  const exit = `port.on("message", ({ path }) => path?.[0] === "${call}" && process.exit(3))`;
  return file(`${call}.mjs`, `${PORT}; await import(${JSON.stringify(pathToFileURL(BUILT))}); ${exit}`);
}

describe("under verified load", () => {
  test("servicings lose, repeat and damage nothing, and the guest's channel stays open", async () => {
    const [before, channel] = [await requestCounts(vm), await vm.inspect("vmbus/channels/1")];
    await startLoad(vm);
    await vm.disks.setFaults(1, { latencyMs: 2 });
    for (let i = 0; i < 3; i++) {
      await progress(vm, 20);
      expect((await vm.service({ ...PATIENT, build: i === 0 ? BUILT : undefined })).blackoutMs).toBeGreaterThan(0);
    }
    await vm.disks.setFaults(1, {});
    expect(await endLoad(vm)).toBe("");
    const after = await requestCounts(vm);
    for (const kind of ["reads", "writes"]) expect(after.host[kind] - before.host[kind]).toBe(after.guest[kind] - before.guest[kind]);
    expect(await vm.inspect("paravisor", { depth: 1 })).toMatchObject({ servicings: 3, recoveries: 0, build: BUILT });
    const { gpadl, received } = await vm.inspect("vmbus/channels/1");
    expect(gpadl).toBe(channel.gpadl);
    expect(received).toBeGreaterThan(channel.received + 60);
    expect(Object.values(await paravisor("worker/storvsc/drivers"))).toMatchObject([{ bounced: 0, errors: 0, strayPackets: 0 }]);
  });

  test("a build that does not start or restore leaves the old one serving", async () => {
    await startLoad(vm);
    const id = await paravisor("worker/id");
    const answer = 'port.on("message", ({ id }) => port.postMessage({ id, type: "RAW", value: 99 }))';
    const builds = [
      [join(folder, "missing.mjs"), /missing\.mjs/],
      [file("throws.mjs", 'throw new Error("no good")'), /no good/],
      [file("newer.mjs", `${PORT}; ${answer}`), /version 99/],
      [buildThatDiesIn("restore"), /code 3/],
    ];
    for (const [build, cause] of builds) {
      await expect(vm.service({ ...PATIENT, build })).rejects.toThrow(cause);
      await progress(vm);
    }
    await vm.update("paravisor/fault", "fail-restore");
    expect(await failure()).toBeInstanceOf(ServicingError);
    await vm.update("paravisor/fault", "none");
    await progress(vm);
    expect([await paravisor("worker/id"), await paravisor("build")]).toEqual([id, BUILT]);
  });

  test("a build that dies as it takes over is replaced by the old one", async () => {
    expect((await failure({ build: buildThatDiesIn("proceed") })).message).toContain("code 3");
    await progress(vm);
    expect(await paravisor("build")).toBe(BUILT);
  });

  test("a worker that crashes is replaced, its log is replayed, and its requests are repeated", async () => {
    const recoveries = await paravisor("recoveries");
    await vm.disks.setFaults(1, { latencyMs: 600_000 });
    await expect.poll(() => paravisor("openRequests"), SOON).toBeGreaterThanOrEqual(4);
    await vm.update("paravisor/fault", "crash");
    await expect.poll(() => paravisor("recoveries"), SOON).toBe(recoveries + 1);
    const dump = await paravisor("dump");
    expect(dump.openRequests).toContainEqual(expect.objectContaining({ command: expect.stringMatching(/^(READ|WRITE)_10$/), lun: 1 }));
    expect(dump.log.at(-1)).toMatch(/^error .*crashed: the injected fault/);
    expect(await vm.inspect("log/entries")).toContainEqual(expect.stringMatching(/ error paravisor: .*crashed/));
    await vm.disks.setFaults(1, {});
    await progress(vm, 10);
  });

  test("the watchdog dumps a worker that spins, and another takes over", async () => {
    await vm.update("paravisor/fault", "hang-in-save");
    // On a busy host the new worker may be slower to start than the deadline allows, so that is doubled.
    let error;
    for (let deadlineMs = 2000; error?.dump.phase !== "saving"; deadlineMs *= 2) error = await failure({ deadlineMs });
    await vm.update("paravisor/fault", "none");
    expect(error.message).toMatch(/watchdog fired, 500 ms before .* saving/);
    expect(error.dump.inspect.storvsp.state).toBe("ready");
    expect(error.dump.log).toContainEqual(expect.stringMatching(/^warn .*it hangs/));
    await progress(vm, 10);
  });

  test("without the watchdog, the deadline ends a servicing with no dump", async () => {
    const error = await failure({ build: file("silent.mjs", "setInterval(() => {}, 1000)"), deadlineMs: 200, watchdogMarginMs: false });
    expect(error).toMatchObject({ message: expect.stringContaining("deadline of 200 ms passed"), dump: undefined });
  });

  test("a worker that hangs by itself is replaced", async () => {
    const recoveries = await paravisor("recoveries");
    await vm.update("paravisor/fault", "hang");
    await expect.poll(() => paravisor("recoveries"), SOON).toBe(recoveries + 1);
    expect(await paravisor("dump/cause")).toContain("has not answered");
    await progress(vm, 10);
  });

  test("a snapshot and a migration take the paravisor along, and no byte was wrong in all this", async () => {
    const snapshot = await vm.save();
    await progress(vm, 10);
    await vm.stop();
    vm = await Machine.restore(snapshot);
    await progress(vm, 10);
    const { port1, port2 } = new MessageChannel();
    [, vm] = await Promise.all([vm.migrate(port1), Machine.receive(port2)]);
    await vm.service({ ...PATIENT, build: BUILT });
    await progress(vm, 10);
    expect(await endLoad(vm)).toBe("");
  });
});

test("the guest sees a disk come, grow past 2 TiB and go, with servicings between", async () => {
  await vm.disks.add("mem:1M,lun=255");
  await vm.service(PATIENT);
  await expect.poll(() => sizeOf("sdc"), SOON).toBe(2 ** 20);
  await vm.pause();
  await vm.disks.resize(255, "3T");
  await vm.service(PATIENT);
  await vm.resume();
  await expect.poll(() => sizeOf("sdc"), SOON).toBe(3 * 2 ** 40);
  const last = `bs=1M count=1 status=none`;
  await output(vm, `dd if=/dev/shm/random of=/dev/sdc ${last} seek=3145727 oflag=direct`);
  const read = `dd if=/dev/sdc ${last} skip=3145727 iflag=direct | md5sum`;
  expect(await output(vm, read)).toBe(await output(vm, "head -c 1048576 /dev/shm/random | md5sum"));
  await output(vm, `blkdiscard -o ${3 * 2 ** 40 - 2 ** 20} -l 1048576 /dev/sdc`);
  expect(await output(vm, read)).toBe(await output(vm, "head -c 1048576 /dev/zero | md5sum"));
  await vm.disks.remove(255);
  await expect.poll(() => sizeOf("sdc"), SOON).toBe(0);
});

test("a disk that was replaced unseen gets no write that was meant for the old one, even across a crash", async () => {
  await vm.disks.add("mem:1M,lun=2");
  await expect.poll(() => output(vm, "ls /sys/block"), SOON).toContain("sdc");
  await output(vm, "until dd if=/dev/sdc of=/dev/null count=1; do sleep 0.1; done");
  const writer = vm.exec("while dd if=/dev/zero of=/dev/sdc count=1 oflag=direct; do :; done 3< /dev/sdc");
  await progress(vm, 5, 2);
  await vm.pause();
  await vm.disks.remove(2);
  await vm.disks.add("mem:2M,lun=2");
  await expect.poll(() => paravisor("worker/storvsp/luns").then((luns) => luns[2]?.disk.sectorCount), SOON).toBe(4096);
  const recoveries = await paravisor("recoveries");
  await vm.update("paravisor/fault", "crash");
  await expect.poll(() => paravisor("recoveries"), SOON).toBe(recoveries + 1);
  await vm.resume();
  await writer;
  await expect.poll(() => output(vm, "cat /sys/block/sd*/size"), SOON).toMatch(/^4096$/m);
  expect(await vm.inspect("storage/luns/2/writes")).toBe(0);
});

test("a DVD is read, changed and emptied through the relay", async () => {
  const disc = (name, sectors) => file(name, name.repeat(2048 * sectors));
  const read = async () =>
    (await vm.exec("dd if=/dev/sr0 bs=2k count=1 iflag=direct | head -c 4; blockdev --getsize64 /dev/sr0")).stdout.trim();
  const lun = await vm.disks.add(`raw:${disc("a", 64)},dvd`);
  await expect.poll(read, SOON).toBe("aaaa131072");
  await vm.disks.changeDisc(lun, `raw:${disc("b", 128)}`);
  await vm.service(PATIENT);
  await expect.poll(read, SOON).toBe("bbbb262144");
  await vm.disks.changeDisc(lun, null);
  await expect.poll(read, SOON).toBe("");
});

test("the host's errors reach the guest as they are", async () => {
  await vm.disks.setFaults(1, { errors: [{ sector: 8, count: 1 }] });
  expect((await vm.exec("dd if=/dev/sdb of=/dev/null bs=4k skip=1 count=1 iflag=direct")).code).toBe(1);
  expect(await output(vm, "dmesg | tail")).toContain("Unrecovered read error");
  await vm.disks.setFaults(1, {});
});

test("the guest reboots and powers off with its disk intact", async () => {
  await output(vm, "echo kept > /root/note; sync");
  await vm.reset();
  expect(await output(vm, "cat /root/note")).toBe("kept");
  await vm.shutdown();
  await expect(vm.service()).rejects.toThrow("powered off");
});

test("it is off by default, and a servicing's options are checked", async () => {
  const plain = await Machine.start({ kernel: tinyGuest(), memory: "128M" });
  try {
    expect(await plain.inspect("", { depth: 1 })).not.toHaveProperty("paravisor");
    await expect(plain.service()).rejects.toThrow("it has no paravisor");
    for (const options of [{ deadlineMs: 400 }, { watchdogMarginMs: -1 }, { build: 5 }, { timeout: 1 }]) {
      await expect(plain.service(options)).rejects.toThrow(new RegExp(Object.keys(options)[0]));
    }
    await expect(plain.service(null)).rejects.toThrow(ConfigError);
  } finally {
    await plain.stop();
  }
});
