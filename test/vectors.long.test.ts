// Debian's own programs on x86-64-v3. The same files run on this computer, and must give the same results there.
import { execFileSync } from "node:child_process";
import { cpSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, expect, test, vi } from "vitest";
import { RUN_SCRIPT, vectorPrograms } from "../guest/testing/vector-programs.ts";
import { Machine } from "../src/index.ts";

const share = mkdtempSync(join(tmpdir(), "tabvisor-vectors-"));
let vm: Machine;
let folder: string;

beforeAll(async () => {
  execFileSync(process.execPath, ["--import", "tsx", "guest/build.ts", "debian"], { stdio: "inherit" });
  const programs = await vectorPrograms();
  folder = programs.folder;
  vi.stubEnv("XDG_STATE_HOME", join(share, "state"));
  cpSync(join(import.meta.dirname, "debian/vectors.c"), join(share, "vectors.c"));
  writeFileSync(join(share, "run"), RUN_SCRIPT);
  vm = await Machine.start({ guest: "debian", memory: "1G", shares: [share], disks: [`${programs.image},ro`] });
  await inGuest("mkdir /programs && mount -r /dev/sdb /programs");
});
afterAll(() => vm?.stop().finally(() => rmSync(share, { recursive: true })));

async function inGuest(script) {
  const { stdout, stderr, code } = await vm.exec(["bash", "-eo", "pipefail", "-c", `cd /mnt/share; ${script}`]);
  expect(code, stdout + stderr).toBe(0);
  return stdout;
}

/** This computer may have AVX-512, whose kernels add in another order. */
const HOST_ENV = { ...process.env, OPENBLAS_CORETYPE: "Haswell" };

/** In `script`, `$run PROGRAM` runs one of the programs. */
async function expectHostsOutput(script) {
  const expected = execFileSync("bash", ["-eo", "pipefail", "-c", `run="sh run ${folder}"; ${script}`], { cwd: share, env: HOST_ENV });
  expect(await inGuest(`run="sh run /programs"; ${script}`)).toBe(`${expected}`);
  return `${expected}`;
}

test("the C library finds x86-64-v3, and the kernel pays for no mitigation", async () => {
  expect(await inGuest("ld.so --help")).toMatch(/x86-64-v4\n\s+x86-64-v3 \(supported, searched\)/);
  const lines = (await inGuest("cd /sys/devices/system/cpu/vulnerabilities; grep -vx 'Not affected' *")).trim().split("\n");
  expect(lines.map((line) => line.split(":")[0])).toEqual(["spectre_v1", "spectre_v2"]);
  expect(lines[1]).toMatch(/Enhanced \/ Automatic IBRS.*PBRSB-eIBRS: Not affected; BHI: BHI_DIS_S/);
  expect(await inGuest("grep DirectMap1G /proc/meminfo; dmesg | grep -c 'GB pages for direct mapping'")).toMatch(/kB\n1\n/);
});

test("a program that is built for x86-64-v3 gives the host's result, under a hail of signals", async () => {
  const assembly = await inGuest("gcc -O3 -march=x86-64-v3 -mtune=skylake -static -save-temps -o vectors vectors.c; cat vectors.s");
  for (const mnemonic of ["vfmadd", "vgather", "vpsrav", "vcvtps2ph", "pdep", "lzcnt"]) expect(assembly).toContain(mnemonic);
  expect(await expectHostsOutput("./vectors")).toMatch(/^\w{16} 0x\S+ interrupted\n$/);
});

test("NumPy's matrix products", async () => {
  const script = `import hashlib, numpy
random = numpy.random.default_rng(1)
for kind in "float32", "float64", "complex128":
    a, b = (random.random(shape).astype(kind) - 0.5 for shape in ((301, 257), (257, 199)))
    print(kind, hashlib.md5((a @ b).tobytes() + (a @ b[:, 0]).tobytes()).hexdigest())`;
  writeFileSync(join(share, "products.py"), script);
  expect(await expectHostsOutput("OPENBLAS_VERBOSE=2 $run python3 products.py 2>&1")).toMatch(/^Core: Haswell\n(\w+ \w{32}\n){3}$/);
});

test.each([
  ["libx264 -x264-params cpu-independent=1", "yuv420p"],
  ["libvpx-vp9 -cpu-used 6", "yuv420p"],
  ["ffv1", "yuv422p10le"],
])("ffmpeg's frames through %s", async (codec, format) => {
  const ffmpeg = "$run ffmpeg -v error -nostdin -bitexact";
  const source = `-f lavfi -i testsrc2=352x288:d=1 -sws_flags lanczos+bitexact+accurate_rnd -s 320x240 -pix_fmt ${format}`;
  const output = await expectHostsOutput(`${ffmpeg} ${source} -threads 1 -c:v ${codec} -y clip.mkv; ${ffmpeg} -i clip.mkv -f framemd5 -`);
  expect(new Set(output.match(/\w{32}$/gm)).size).toBe(25);
});

test("OpenSSL's ciphers, digests and keys", async () => {
  const key = "000102030405060708090a0b0c0d0e0f";
  const output = await expectHostsOutput(`seq 200000 > plain
    for cipher in aes-256-ctr aes-256-cbc aes-256-cfb chacha20; do $run openssl enc -$cipher -K ${key}${key} -iv ${key} < plain | md5sum; done
    for digest in sha1 sha256 sha512 sha3-256; do $run openssl dgst -$digest < plain; done
    $run openssl mac -cipher aes-128-gcm -macopt hexkey:${key} -macopt hexiv:${key} -in plain gmac
    $run openssl mac -macopt hexkey:${key}${key} -in plain poly1305
    [ -f key.pem ] || $run openssl genrsa -out key.pem 2048
    $run openssl dgst -sha256 -sign key.pem plain | md5sum`);
  expect(output.trim().split("\n")).toHaveLength(11);
});

test("the kernel's ciphers and digests that use the new instructions pass their self-tests", async () => {
  const modules = "aesni-intel ghash-clmulni-intel sha1-ssse3 sha256-ssse3 sha512-ssse3 chacha-x86_64 poly1305-x86_64 crc32-pclmul";
  const text = await inGuest(`modprobe -a ${modules}; cat /proc/crypto`);
  const results = Object.fromEntries([...text.matchAll(/driver +: (\S+)\n(?:.+\n)*?selftest +: (\w+)/g)].map((match) => match.slice(1)));
  expect(new Set(Object.values(results))).toEqual(new Set(["passed"]));
  const drivers = ["xts-aes-aesni-avx", "generic-gcm-aesni-avx", "sha256-ni", "sha512-avx2", "chacha20-simd", "crc32-pclmul"];
  expect(Object.keys(results)).toEqual(expect.arrayContaining(drivers));
  expect(await inGuest("dmesg")).not.toMatch(/alg: .*fail/);
});

test("a program's vector registers last through a save and a restore", async () => {
  await inGuest("cp vectors /root; (/root/vectors > /root/result 2>&1 < /dev/null &); sleep 0.5; pidof vectors");
  const snapshot = await vm.save();
  await vm.stop();
  vm = await Machine.restore(snapshot, { shares: [share], disks: vm.config.disks });
  expect(vm.config.cpuModel).toBe("v3");
  expect(await inGuest("while pidof -q vectors; do sleep 1; done; cat /root/result")).toBe(`${execFileSync(join(share, "vectors"))}`);
});
