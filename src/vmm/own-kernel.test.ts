// Small kernels and modules that never boot, in each form that a user may give them.
import { execFileSync } from "node:child_process";
import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { afterAll, beforeAll, expect, test, vi } from "vitest";
import { scratch } from "../../test/support/command.ts";
import { parseOptions } from "../config/options.ts";
import { readBytes } from "../disk/byte-source.ts";
import { fileInCpio, writeCpio } from "../guests/image/cpio.ts";
import { Tree } from "../guests/image/tree.ts";
import { elf } from "../loader/testing/kernels.ts";
import { prepareOwnKernel } from "./own-kernel.ts";

const { folder, file } = scratch(afterAll);
beforeAll(() => void vi.stubEnv("TABVISOR_CACHE", join(folder, "cache")));

const RELEASE = "6.9.0-test";
const PACKERS = { gz: "gzip", xz: "xz", zst: "zstd", lzma: "xz --format=lzma", bz2: "bzip2" };
const DEPENDS = {
  scsi_mod: "",
  sd_mod: "scsi_mod",
  hv_vmbus: "",
  hv_storvsc: "hv_vmbus,scsi_mod",
  hv_sock: "hv_vmbus",
  "my-extra": "sd_mod",
};
const BOOT_LIST = /^scsi_mod \/\nsd_mod \/\nhv_vmbus \S+\nhv_storvsc \S+\nhv_sock \/\n$/;

const pack = (ending, input) => (ending ? execFileSync("sh", ["-c", PACKERS[ending]], { input }) : input);
const kernelWith = (text = "") =>
  elf({
    entry: 0x100_0000,
    segments: [{ address: 0x100_0000, data: Buffer.from(`Linux version %s\0Linux version ${RELEASE} (a@b)\0${text}`) }],
  });

function moduleOf(name, release = RELEASE) {
  const names = Buffer.from("\0.modinfo\0");
  const info = Buffer.from(`depends=${DEPENDS[name]}\0alias=fs-${name}\0vermagic=${release} SMP \0`);
  const head = Buffer.alloc(3 * 64);
  head.write("\x7fELF", "latin1");
  head.writeUInt32LE(64, 0x28);
  head.writeUInt16LE(2, 0x3c);
  for (const [at, value] of Object.entries({ 88: 192, 96: names.length, 128: 1, 152: 192 + names.length, 160: info.length })) {
    head.writeUInt32LE(value, Number(at));
  }
  return Buffer.concat([head, names, info]);
}

/** The files of lib/modules/RELEASE. */
function modulesOf({ ending = "", release = RELEASE, without = "", under = "" } = {}) {
  const names = Object.keys(DEPENDS).filter((name) => name !== without);
  const files = names.map((name) => [`${under}kernel/${name}.ko${ending && `.${ending}`}`, pack(ending, moduleOf(name, release))]);
  return { ...Object.fromEntries(files), [`${under}modules.builtin`]: "kernel/fs/ext4/ext4.ko\n" };
}

let count = 0;
function folderOf(files) {
  const root = join(folder, `${count++}`);
  mkdirSync(root);
  for (const [path, content] of Object.entries(files)) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), content);
  }
  return root;
}

function packageOf(files, { ending = "xz", format = "gnu", name = `${count}.deb` } = {}) {
  const data = `data.tar${ending && `.${ending}`}`;
  const tar = execFileSync("tar", ["-cC", folderOf(files), `--format=${format}`, "."]);
  execFileSync("ar", ["rc", join(folder, name), "debian-binary", data], {
    cwd: folderOf({ "debian-binary": "2.0\n", [data]: pack(ending, tar) }),
  });
  return join(folder, name);
}
const PACKAGED = { [`boot/vmlinuz-${RELEASE}`]: kernelWith(), ...modulesOf({ under: `usr/lib/modules/${RELEASE}/` }) };

async function prepare(kernel, modules?, hasShares = false) {
  const tree = new Tree();
  tree.file("init", "the program");
  const name = typeof kernel === "string" ? kernel : "vmlinux";
  const own = await prepareOwnKernel(
    {
      kernel: { name, isLocal: true, bytes: new Uint8Array(typeof kernel === "string" ? readFileSync(kernel) : kernel) },
      modules: modules && { name: modules, isLocal: true },
      initrd: writeCpio(tree),
    },
    { hasShares },
  );
  const inInitramfs = (path) => Buffer.from(fileInCpio(own.files.initrd, path));
  const onDisk = async (path) => {
    const { source } = own.modules;
    const image = file("modules.img", await readBytes(source, 0, source.size));
    return execFileSync("debugfs", ["-cR", `cat /${RELEASE}/${path}`, image], { stdio: "pipe" });
  };
  return { list: inInitramfs("modules/list").toString(), inInitramfs, onDisk };
}

test.each(["", "gz", "xz", "zst"])("modules that end in .ko.%s boot unpacked, and the guest gets them with tables", async (ending) => {
  const modules = folderOf(modulesOf({ ending }));
  symlinkSync(folder, join(modules, "build"));
  const { list, inInitramfs, onDisk } = await prepare(kernelWith(), modules);
  expect(list).toMatch(BOOT_LIST);
  expect([inInitramfs("init").toString(), inInitramfs("modules/hv_storvsc")]).toEqual(["the program", moduleOf("hv_storvsc")]);
  const ko = ending === "xz" ? "ko.xz" : "ko";
  expect(`${await onDisk("modules.dep")}`).toContain(`kernel/my-extra.${ko}: kernel/sd_mod.${ko} kernel/scsi_mod.${ko}\n`);
  expect(await onDisk(`kernel/my-extra.${ko}`)).toEqual(pack(ending === "xz" ? ending : "", moduleOf("my-extra")));
});

test("a build tree gives the modules that it lists, and a root those that are installed in it", async () => {
  const { "modules.builtin": builtIn, ...built } = modulesOf({ under: "" });
  const order = Object.keys(built).map((path) => path.replace(/ko$/, "o"));
  const tree = folderOf({
    ...built,
    "modules.builtin": builtIn,
    "Module.symvers": "",
    "modules.order": order.join("\n"),
    "stale/sd_mod.ko": "",
  });
  for (const modules of [tree, folderOf(PACKAGED), join(folderOf(PACKAGED), "usr/lib/modules")]) {
    expect((await prepare(kernelWith(), modules)).list).toMatch(BOOT_LIST);
  }
});

test("a kernel with its drivers built in needs no modules, and not even their list", async () => {
  const builtIn = ["ext4", ...Object.keys(DEPENDS)].map((name) => `kernel/${name}.ko\n`).join("");
  expect((await prepare(kernelWith(), folderOf({ "modules.builtin": builtIn }))).list).toBe("");
  const marks = "EXT4-fs\0Attached SCSI %sdisk\0Vmbus version";
  expect((await prepare(kernelWith(`${marks}\0storvsc_host`), folderOf({}))).list).toBe("");
  await expect(prepare(kernelWith(marks), folderOf({}))).rejects.toThrow(
    /lacks CONFIG_HYPERV_STORAGE for disks \(the module hv_storvsc\)$/,
  );
});

test.each(["", ...Object.keys(PACKERS)])("a package opens with data.tar.%s", async (ending) => {
  expect((await prepare(packageOf(PACKAGED, { ending }))).list).toMatch(BOOT_LIST);
});

test.each(["gnu", "pax", "ustar"])("a long path is read from a %s archive", async (format) => {
  const path = `updates/${"long/".repeat(20)}sd_mod.ko`;
  const files = { ...PACKAGED, [`usr/lib/modules/${RELEASE}/${path}`]: moduleOf("sd_mod") };
  expect(`${await (await prepare(packageOf(files, { format }))).onDisk("modules.dep")}`).toContain(`${path}: kernel/scsi_mod.ko\n`);
});

test("a kernel that is spread over packages is gathered from those beside it", async () => {
  const named = (kind, files) => packageOf(files, { name: `linux-${kind}-${RELEASE}_1_amd64.deb` });
  const image = named("image", { "usr/share/doc/note": "" });
  await expect(prepare(image)).rejects.toThrow(`holds no kernel: download linux-binary-${RELEASE} and linux-modules-${RELEASE}`);
  named("binary", { [`usr/lib/modules/${RELEASE}/vmlinuz`]: kernelWith() });
  const modules = named("modules", modulesOf({ under: `usr/lib/modules/${RELEASE}/` }));
  expect((await prepare(image)).list).toMatch(BOOT_LIST);
  expect((await prepare(kernelWith(), modules)).list).toMatch(BOOT_LIST);
});

test("a package is cached by its content, and opens without a cache", async () => {
  const cache = join(folder, "own cache");
  vi.stubEnv("TABVISOR_CACHE", cache);
  const deb = packageOf(PACKAGED);
  for (const name of [deb, file("copy.deb", readFileSync(deb))]) await prepare(name);
  const entries = readdirSync(join(cache, "kernel-packages"));
  expect(entries).toHaveLength(1);
  writeFileSync(join(cache, "kernel-packages", entries[0]), "cut short");
  expect((await prepare(deb)).list).toMatch(BOOT_LIST);
  vi.stubEnv("TABVISOR_CACHE", deb);
  expect((await prepare(deb)).list).toMatch(BOOT_LIST);
});

test("what a kernel lacks is named by its options", async () => {
  await expect(prepare(kernelWith(), folderOf(modulesOf({ without: "hv_vmbus" })))).rejects.toThrow(/lacks CONFIG_HYPERV /);
  await expect(prepare(kernelWith(), folderOf(modulesOf()), true)).rejects.toThrow(/CONFIG_VIRTIO_MMIO .*; CONFIG_VIRTIO_FS for shares/);
  const config = "CONFIG_ACPI=y\n# CONFIG_DEVTMPFS is not set\n";
  await expect(prepare(packageOf({ ...PACKAGED, [`boot/config-${RELEASE}`]: config }))).rejects.toThrow(
    /^(?!.*CONFIG_ACPI).*CONFIG_DEVTMPFS/,
  );
});

test("modules of another kernel, and damaged files, are refused with the cause", async () => {
  const other = /do not belong to the kernel: .* Linux 6\.1\.0, and the kernel is 6\.9\.0-test/;
  await expect(prepare(kernelWith(), folderOf(modulesOf({ release: "6.1.0" })))).rejects.toThrow(other);
  await expect(prepare(kernelWith(), folderOf(modulesOf({ under: "lib/modules/6.1.0/" })))).rejects.toThrow(other);
  await expect(prepare(kernelWith(), packageOf(modulesOf({ under: "lib/modules/6.1.0/" })))).rejects.toThrow(other);
  await expect(prepare(kernelWith(), join(folder, "absent"))).rejects.toThrow("no such file or directory");
  const damaged = folderOf({ ...modulesOf(), "kernel/sd_mod.ko": "text" });
  await expect(prepare(kernelWith(), damaged)).rejects.toThrow(/cannot read the module kernel\/sd_mod.ko .*not an ELF file/);
  for (const ending of ["gz", "xz", "zst"]) {
    const deb = readFileSync(packageOf(PACKAGED, { ending }));
    await expect(prepare(file("short.deb", deb.subarray(0, -9)))).rejects.toThrow("short.deb is truncated");
    await expect(prepare(file("bad.deb", deb.fill(0x55, 200, 300)))).rejects.toThrow("bad.deb is damaged");
  }
});

test("a module that changes under a running machine is never served torn", async () => {
  const modules = folderOf(modulesOf());
  const { onDisk } = await prepare(kernelWith(), modules);
  writeFileSync(join(modules, "kernel/my-extra.ko"), "rebuilt");
  await expect(onDisk("kernel/my-extra.ko")).rejects.toThrow("my-extra.ko has changed since the machine started");
});

test("the options say which kernels get a guest's root", () => {
  expect(parseOptions({ kernel: "linux.deb", keep: "root" }).boot).toEqual({
    guest: "default",
    keep: "root",
    own: { kernel: "linux.deb" },
  });
  expect(parseOptions({ kernel: "k", modules: "m", guest: "debian" }).boot).toEqual({
    guest: "debian",
    own: { kernel: "k", modules: "m" },
  });
  expect(() => parseOptions({ modules: "m" })).toThrow("modules need a kernel");
  expect(() => parseOptions({ kernel: "k", guest: "debian" })).toThrow("only with its modules");
  expect(() => parseOptions({ kernel: "linux.deb", initrd: "i" })).toThrow("an initrd cannot be given");
});
