// An error that escaped from a callback would fail this file as an unhandled one.

import { readFileSync } from "node:fs";
import { afterAll, afterEach, expect, test, vi } from "vitest";
import { Machine } from "../src/index.ts";
import { scratch } from "./support/command.ts";

const { file } = scratch(afterAll);
const failure = new Error("the callback's own fault");
const throwing = () => {
  throw failure;
};
const rejecting = async () => throwing();

afterEach(() => void vi.restoreAllMocks());

test.each([
  ["throws", throwing],
  ["rejects", rejecting],
])("an onProgress that %s fails the start", async (_, onProgress) => {
  await expect(Machine.start({ onProgress })).rejects.toBe(failure);
});

test.each([
  ["throw", throwing],
  ["reject", rejecting],
])("callbacks that %s leave the process and the machine running", async (how, callback) => {
  const printed = vi.spyOn(console, "error").mockImplementation(() => {});
  const vm = await Machine.start({ disks: ["mem:1536,lun=1"], onWarning: callback });
  try {
    vm.onStateChange(callback);
    vm.console.onData(callback);
    await vm.console.waitFor(/\S/);
    await vm.pause();

    await expect(vm.disks.export(1, { onProgress: callback })).rejects.toBe(failure);
    const target = file(how, "earlier");
    await expect(vm.disks.exportTo(1, target, { onProgress: callback })).rejects.toBe(failure);
    expect(readFileSync(target, "utf8")).toBe("earlier");
    // The rounding of this disk's size is a warning.
    expect((await vm.disks.export(1, { format: "vhd" })).size).toBe(2 ** 20 + 512);

    const { port1, port2 } = new MessageChannel();
    const received = Machine.receive(port2).then(
      (copy) => copy.stop(),
      () => undefined,
    );
    await expect(vm.migrate(port1, { onProgress: callback })).rejects.toBe(failure);
    await received;
    expect(vm.state).toBe("paused");
  } finally {
    await vm.stop();
  }
  for (const name of ["onWarning", "onStateChange", "onData"]) {
    expect(printed).toHaveBeenCalledWith(`tabvisor: the ${name} callback failed:`, failure);
  }
});
