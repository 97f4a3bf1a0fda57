import { expect, test } from "vitest";
import { Protocol } from "./guids.ts";
import { LoadedImage } from "./loaded-image.ts";
import { ownCommandLine } from "./pe.ts";
import { buildPe, fatImage } from "./testing/images.ts";
import { TestLoader } from "./testing/test-loader.ts";
import { decodeUcs2, encodeUcs2 } from "./text.ts";

/** An image whose first section has this name and begins with this text. `more` names a second, empty section. */
function image(name: string, text = "", more?: string) {
  const file = buildPe(Buffer.from(`${text}\0`));
  const section = file.indexOf(".text");
  file.fill(0, section, section + 8).write(name, section);
  if (more) file.write(more, section + 40);
  if (more) file.writeUInt16LE(2, 0x46);
  return file;
}

const UKI = image(".cmdline", "root=own\n", ".linux");
const SYSTEMD_BOOT = image(".sbat", "sbat,1\nsystemd-boot,1\n");

/** Boots `first`, which may start `kernel` with options. The last of them ends boot services. */
async function boot(first: Buffer, kernel?: Buffer, kernelOptions = "") {
  const loader = Object.assign(new TestLoader({ disks: [fatImage({ "EFI/BOOT/BOOTX64.EFI": first })] }), { cmdline: "extra=1" });
  const out = loader.put([0, 0]);
  const protocolOf = async (handle) => (
    await loader.service("HandleProtocol", handle, loader.guid(Protocol.loadedImage), out),
    loader.word(out)
  );
  const given = [];
  const done = new Error("the system runs");
  loader.onEntry = async (handle) => {
    const { options, optionsSize } = loader.memory.readPlain(await protocolOf(handle), LoadedImage);
    if (given.push(decodeUcs2(loader.memory.readBytes(options, optionsSize))) === 1 && kernel) {
      await loader.service("LoadImage", 0, handle, 0, loader.put(kernel), kernel.length, out);
      const child = loader.word(out);
      const protocol = await protocolOf(child);
      loader.memory.writeU64(protocol + LoadedImage.offsets.options, BigInt(loader.put(kernelOptions)));
      loader.memory.writeU32(protocol + LoadedImage.offsets.optionsSize, encodeUcs2(kernelOptions).length);
      await loader.service("StartImage", child, 0, 0);
    }
    await loader.service("GetMemoryMap", loader.put([8192]), loader.put(new Uint8Array(8192)), out, loader.put([0]), loader.put([0]));
    await loader.service("ExitBootServices", handle, loader.word(out));
    throw done;
  };
  await expect(loader.boot()).rejects.toBe(done);
  return { given, warnings: loader.warnings };
}

test("the command line is added to that of a kernel from a disk, and another program gets it as it is", async () => {
  expect(await boot(SYSTEMD_BOOT, UKI, "root=entry")).toEqual({ given: ["", "root=entry extra=1"], warnings: [] });
  expect(await boot(UKI, image(".linux"), "root=own extra=1")).toEqual({ given: ["root=own extra=1", "root=own extra=1"], warnings: [] });
  expect(await boot(image(".text"))).toEqual({ given: ["extra=1"], warnings: [] });
});

test.each([image("mods"), image(".sbat", "sbat,1\nshim,4\n")])(
  "a loader that starts the kernel by itself causes a warning",
  async (loader) => {
    expect(await boot(loader)).toEqual({
      given: [""],
      warnings: [expect.stringMatching(/has not reached the kernel.*BOOTX64.EFI on LUN 0/)],
    });
  },
);

test("only a unified kernel image with a command line has its own", () => {
  expect([UKI, image(".linux"), UKI.subarray(0, 100), new Uint8Array()].map(ownCommandLine)).toEqual(["root=own", "", "", ""]);
});
