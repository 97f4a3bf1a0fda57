// A whole Debian system, and software that we did not choose. TABVISOR_CPU=interpreter tells a JIT's fault apart.
import { execFileSync } from "node:child_process";
import { createCipheriv, createHash, generateKeyPairSync, sign } from "node:crypto";
import { cpSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, expect, test, vi } from "vitest";
import { Machine } from "../src/index.ts";

const scratch = mkdtempSync(join(tmpdir(), "tabvisor-debian-"));
let vm: Machine;

beforeAll(async () => {
  execFileSync(process.execPath, ["--import", "tsx", "guest/build.ts", "debian"], { stdio: "inherit" });
  vi.stubEnv("XDG_STATE_HOME", join(scratch, "state"));
  cpSync(join(import.meta.dirname, "debian"), join(scratch, "share"), { recursive: true });
  vm = await Machine.start({ guest: "debian", memory: "1G", cpu: process.env.TABVISOR_CPU, shares: [join(scratch, "share")] });
});
afterAll(() => vm?.stop().finally(() => rmSync(scratch, { recursive: true })));

/** The output of a script, each of whose commands must succeed. */
async function bash(script) {
  const { stdout, stderr, code } = await vm.exec(["bash", "-eo", "pipefail", "-c", script]);
  expect(code, stdout + stderr).toBe(0);
  return stdout + stderr;
}

test("it boots with no failed unit, and knows its hypervisor", async () => {
  expect(await bash("systemctl is-system-running --wait || systemctl --failed; systemd-detect-virt")).toBe("running\nmicrosoft\n");
});

test.each([64, 32])("gcc builds a %i-bit program, which runs", async (bits) => {
  const output = await bash(`gcc -m${bits} -O2 -pthread -o program /mnt/share/arithmetic.c -lm && ./program`);
  expect(output).toBe(`${bits} 2432894709492 2.718281828459 1.414213562373095049 10 7\n`);
});

test.each([
  ["cpu", "--cpu-method all --cpu-ops 200"],
  ["vm", "--vm-method all --vm-bytes 16M --timeout 30"],
  ["memcpy", "--memcpy-method all --memcpy-ops 20"],
  ["matrix", "--matrix-method all --matrix-ops 100"],
  ["signal", "--signal-ops 50000"],
  ["sigsegv", "--sigsegv-ops 20000"],
  ["sigfpe", "--sigfpe-ops 20000"],
])("stress-ng verifies its %s stressor", async (stressor, options) => {
  const output = await bash(`stress-ng --verify --${stressor} 1 ${options}`);
  expect(output).toMatch(/ successful run completed/);
  expect(output).not.toMatch(/fail:|error:/);
});

test("gdb steps, and a hardware watchpoint stops the program at the write", async () => {
  const commands = ["break main", "run", "step", "stepi", "finish", "watch watched", "continue", "continue"];
  const output = await bash(
    `gcc -g -o watched /mnt/share/breakpoints.c; gdb -q -batch ${commands.map((each) => `-ex '${each}'`).join(" ")} watched`,
  );
  expect(output).toMatch(
    /triple \(value=2\)[^]*Value returned is \$1 = 6[^]*Hardware watchpoint 2: watched\s+Old value = 0\s+New value = 1000006[^]*exited normally/,
  );
});

test("Node runs, and its own JIT gives the host's result", async () => {
  const script = `let sum = 0;
    for (let i = 1; i < 3e6; i++) sum = (sum + Math.sqrt(i) * (i % 7)) % 1e9;
    const text = JSON.stringify(Array.from({ length: 2e4 }, (_, i) => ({ i, text: (i * sum).toString(36) }))).replace(/(\\d)\\1/g, "$1");
    const unpacked = require("zlib").gunzipSync(require("zlib").gzipSync(text));
    console.log(sum, require("crypto").createHash("sha512").update(unpacked).digest("hex"));`;
  expect(await vm.exec(["node", "-e", script])).toEqual({
    stdout: `${execFileSync(process.execPath, ["-e", script])}`,
    stderr: "",
    code: 0,
  });
});

test("a Go program runs", async () => {
  // The input is long enough for the collector and the scheduler's signals to take part.
  const output = await bash("for i in {1..20000}; do echo 'if  true ;then echo  a|cat;fi'; done | shfmt | uniq -c");
  expect(output.trim()).toBe("20000 if true; then echo a | cat; fi");
});

test("OpenSSL's digests, ciphers and signatures agree with the host's", async () => {
  const [data, key, iv] = [Buffer.alloc(300_000, "tabvisor"), Buffer.alloc(32, 7), Buffer.alloc(16, 9)];
  const keys = generateKeyPairSync("rsa", { modulusLength: 2048 });
  writeFileSync(join(scratch, "share/data"), data);
  writeFileSync(join(scratch, "share/key.pem"), keys.privateKey.export({ type: "pkcs8", format: "pem" }));
  const openssl = (command) => bash(`openssl ${command} < /mnt/share/data | base64 -w0`);
  for (const name of ["md5", "sha1", "sha256", "sha512", "sha3-256", "blake2b512"]) {
    expect(await openssl(`dgst -${name} -binary`), name).toBe(createHash(name).update(data).digest("base64"));
  }
  for (const name of ["aes-256-ctr", "aes-256-ofb", "chacha20"]) {
    const expected = createCipheriv(name, key, iv).update(data).toString("base64");
    expect(await openssl(`enc -${name} -K ${key.toString("hex")} -iv ${iv.toString("hex")}`), name).toBe(expected);
  }
  expect(await openssl("dgst -sha256 -sign /mnt/share/key.pem")).toBe(sign("sha256", data, keys.privateKey).toString("base64"));
});

test("Debian's daemon reports the system's name", async () => {
  expect((await vm.kvp.list("system")).OSName).toContain("Debian");
});

test.each(["math", "struct", "decimal", "zlib", "hashlib", "re", "threading"])("Python's own test_%s passes", async (name) => {
  expect(await bash(`python3 -m test -W test_${name}`)).toMatch(/(Tests result|Result): SUCCESS/);
});

test("after all that the kernel has no complaint, and systemd shuts down when asked", async () => {
  expect(await bash("dmesg")).not.toMatch(/WARNING:|BUG:|Oops|Call Trace|unchecked MSR|invalid opcode/);
  await vm.shutdown();
  expect(vm.console.text).toContain("Power down");
});
