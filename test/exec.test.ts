// The exec agent, in the default guest.
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { afterAll, beforeAll, expect, test } from "vitest";
import { Machine } from "../src/index.ts";

let vm: Machine;
beforeAll(async () => {
  vm = await Machine.start();
  await vm.exec("true");
});
afterAll(() => vm.stop());

const bytesOf = async (stream) => Buffer.from(await new Response(stream).arrayBuffer());

test("the guest is the one that its manifest describes, and is small enough for a first visit", async () => {
  const { kernel, initrd, root, kernelRelease, packages } = JSON.parse(readFileSync("build/guest/default/manifest.json", "utf8"));
  expect(await vm.exec(["uname", "-r"])).toEqual({ stdout: `${kernelRelease}\n`, stderr: "", code: 0 });
  expect(kernel.size + initrd.size + root.size).toBeLessThan(22 * 2 ** 20);
  for (const { licenses } of packages) expect(licenses).not.toEqual([]);
});

test("every byte value passes both ways, on both outputs, beyond every window", async () => {
  const input = createHash("shake256", { outputLength: 1_500_000 }).digest();
  const child = vm.spawn("tee /dev/stderr; exit 42");
  const [stdout, stderr, code] = await Promise.all([
    bytesOf(child.stdout),
    bytesOf(child.stderr),
    child.exited,
    new Blob([input]).stream().pipeTo(child.stdin),
  ]);
  expect([stdout.equals(input), stderr.equals(input), code]).toEqual([true, true, 42]);
});

test("arguments, the directory and the environment arrive as given", async () => {
  const words = ["", "two words", "$HOME", "'\"\\\n", "größe"];
  const { stdout } = await vm.exec(["sh", "-c", 'printf "[%s]" "$PWD" "$NAME" "$@"', "sh", ...words], {
    cwd: "/tmp",
    env: { NAME: "a=b" },
  });
  expect(stdout).toBe(["/tmp", "a=b", ...words].map((word) => `[${word}]`).join(""));
});

test.each([
  [["no-such-program"], 127],
  [["/etc/passwd"], 126],
  ["kill -SEGV $$", 139],
  ["exit 255", 255],
])("%j exits with %i", async (command, code) => {
  expect((await vm.exec(command)).code).toBe(code);
});

test("commands run side by side, and one whose output is not read holds up no other", async () => {
  const stalled = vm.spawn(["yes"]);
  await vm.exec("mkfifo /tmp/pipe");
  const [reader] = await Promise.all([vm.exec("cat /tmp/pipe"), vm.exec("echo met > /tmp/pipe")]);
  expect(reader.stdout).toBe("met\n");
  const many = await Promise.all(Array.from({ length: 70 }, (_, index) => vm.exec(["echo", `${index}`])));
  expect(many.map(({ stdout }) => Number(stdout))).toEqual([...many.keys()]);
  stalled.kill();
  await stalled.stdout.cancel();
  expect(await stalled.exited).toBe(143);
});

test("a command ends without waiting for its input or its children", async () => {
  expect(await vm.exec("sleep 1000 & head -c 2", { stdin: "ab".repeat(200_000) })).toMatchObject({ stdout: "ab", code: 0 });
  expect((await vm.exec("killall sleep")).code).toBe(0);
});

test("the console takes the terminal's size", async () => {
  vm.console.resize(123, 45);
  expect((await vm.exec("stty size < /dev/ttyS0")).stdout).toBe("45 123\n");
});

test("a command on a terminal has its size, its keys and all of its output", async () => {
  const { stdout, stderr } = await vm.exec("tty; stty size; echo $TERM >&2; seq 20000", { terminal: { columns: 100, rows: 30 } });
  const numbers = Array.from({ length: 20_000 }, (_, index) => `${index + 1}\r\n`).join("");
  expect([stdout.replace(/\d+/, "N"), stderr]).toEqual([`/dev/pts/N\r\n30 100\r\nxterm\r\n${numbers}`, ""]);

  const child = vm.spawn("trap 'stty size' WINCH; echo ready; while :; do sleep 0.1; done", { terminal: true });
  const reader = child.stdout.pipeThrough(new TextDecoderStream()).getReader();
  let shown = "";
  const waitFor = async (text) => {
    while (!shown.includes(text)) shown += (await reader.read()).value;
  };
  await waitFor("ready");
  child.resize(132, 50);
  await waitFor("50 132");
  await child.stdin.getWriter().write(Uint8Array.of(3));
  expect(await child.exited).toBe(130);
  expect((await vm.exec(["sleep", "100"], { terminal: true, stdin: "\x03" })).code).toBe(130);
});

test("the end of a terminal's input ends each program that reads it, and an interactive shell", async () => {
  const { stdout } = await vm.exec("wc -c; wc -c", { terminal: true, stdin: "no newline" });
  expect(stdout).toBe("no newline10\r\n0\r\n");
  expect(await vm.exec("sleep 0.2; sh; read line || echo ended", { terminal: true })).toMatchObject({
    stdout: expect.stringContaining("ended"),
    code: 0,
  });
  expect(await vm.exec(["sh"], { terminal: true, stdin: "echo $((6 * 7))\n" })).toMatchObject({
    stdout: expect.stringContaining("42"),
    code: 0,
  });
});

test("COM2 is the guest's own", async () => {
  const hello = String.raw`\001\164\166\245\001\0\0\0\0\0\0\0`;
  expect((await vm.exec(`printf '${hello}stray bytes' > /dev/ttyS1; fuser /dev/ttyS1; echo done`)).stdout).toBe("done\n");
  expect(await vm.inspect("com2")).toMatchObject({ bytesToGuest: 0, agent: { transport: "vsock", protocolErrors: 0 } });
});

test("an agent that is killed fails its commands, and the next one runs more", async () => {
  await expect(vm.exec("kill -9 $PPID")).rejects.toThrow("started again");
  expect((await vm.exec("echo again")).stdout).toBe("again\n");
});

test("without hv_sock the agent uses COM2, where stray bytes fail the running command and no later one", async () => {
  const hide = "mount -t tmpfs none /sys/bus/vmbus/drivers; kill $PPID";
  await expect(vm.exec(hide)).rejects.toThrow("started again");
  expect(await vm.inspect("com2/agent/transport")).toBe("serial");
  expect((await vm.exec("wc -c", { stdin: new Uint8Array(400_000) })).stdout).toBe("400000\n");
  await expect(vm.exec("echo this is not a frame > /dev/ttyS1; sleep 1000")).rejects.toThrow("broke the exec protocol");
  expect((await vm.exec("echo again")).stdout).toBe("again\n");
});
