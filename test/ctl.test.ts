// `tabvisor run --name` and `tabvisor ctl`, as a shell sees them.
import { once } from "node:events";
import { existsSync, mkdirSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, test, vi } from "vitest";
import { noise } from "../src/disk/testing/fakes.ts";
import { run, scratch, start, TABVISOR, tabvisor } from "./support/command.ts";
import { print, tinyGuest } from "./support/tiny-guests.ts";
import { compileVsockTool } from "./support/vsock.ts";

const { folder, file } = scratch(afterAll);
// The sockets' paths are too long for the system, unless tabvisor shortens them.
const state = join(folder, "s".repeat(100));
const sockets = join(state, "tabvisor/running");
const cwd = join(folder, "the caller's, folder");
mkdirSync(cwd);
const env = { ...process.env, XDG_STATE_HOME: state };
const launch = (args, options) => start(process.execPath, [TABVISOR, ...args], { env, ...options });
const ctl = (args, options) => tabvisor(["ctl", ...args], { env, cwd, ...options });
const list = async () => JSON.parse((await tabvisor(["list", "--json"], { env })).stdout);

test("a name has one machine, is private, and is free again after a kill", async ({ onTestFinished }) => {
  const args = ["run", "--name", "tiny", "--kernel", file("tiny", tinyGuest(print("up"), [0xfb, 0xf4]))];
  const first = launch(args);
  onTestFinished(() => first.child.kill());
  await once(first.child.stdout, "data");
  expect([sockets, join(sockets, "tiny.sock")].map((path) => statSync(path).mode & 0o777)).toEqual([0o700, 0o600]);
  expect(await launch(args).ended).toMatchObject({ code: 2, stderr: expect.stringContaining("another machine of that name") });
  expect(await ctl(["tiny", "pause"])).toMatchObject({ code: 0, stdout: "", stderr: "" });
  expect(await list()).toMatchObject([{ name: "tiny", state: "paused", pid: first.child.pid }]);
  expect(await ctl(["tiny", "exec", "true"])).toMatchObject({ code: 2, stderr: expect.stringContaining("built guest") });
  expect(await ctl(["../tiny", "pause"])).toMatchObject({ code: 2, stderr: expect.stringContaining("cannot name a machine") });

  first.child.kill("SIGKILL");
  await first.ended;
  expect(await list()).toEqual([]);
  expect(await ctl(["--wait", "0", "tiny", "pause"])).toMatchObject({ code: 2, stderr: expect.stringContaining("no machine named tiny") });
  const second = launch(args);
  onTestFinished(() => second.child.kill());
  expect(await ctl(["--wait", "5m", "tiny", "stop"])).toMatchObject({ code: 0, stderr: "" });
  expect(readdirSync(sockets)).toEqual([]);
  expect(await second.ended).toMatchObject({ code: 0, stderr: "" });
});

describe("a running Linux", () => {
  let machine;
  mkdirSync(join(folder, "config"));
  file("config/lab.json", JSON.stringify({ memory: "1G", append: "role=lab", trace: "trace.json" }));
  const lab = (...args) => ctl(["--wait", "5m", "lab", ...args]);
  const sh = async (script) => (await lab("exec", "sh", "-c", script)).stdout;
  beforeAll(() => void (machine = launch(["run", "--name", "lab", "--config", "config/lab.json", "-m", "256"], { cwd: folder })));
  afterAll(() => machine.child.kill());

  test("runs a command with the caller's streams and exit code", async () => {
    const input = noise(3 * 2 ** 20);
    const script = 'cat; echo "$0" >&2; exit 7';
    const { code, bytes, stderr } = await ctl(["--wait", "5m", "lab", "exec", "--", "sh", "-c", script, "--help"], { input });
    expect({ code, stderr, same: bytes.equals(input) }).toEqual({ code: 7, stderr: "--help\n", same: true });
  });

  test("passes Ctrl+C on, past unread input, and ends the command of a caller that is killed", async () => {
    const script = "trap 'echo interrupted; exit 3' INT; echo $$ > /tmp/pid; echo ready; while :; do sleep 1; done";
    const results = [];
    for (const signal of ["SIGINT", "SIGKILL"]) {
      const { child, ended } = launch(["ctl", "lab", "exec", "sh", "-c", script]);
      child.stdin.write(Buffer.alloc(16 * 2 ** 20));
      await once(child.stdout, "data");
      child.kill(signal);
      results.push(await ended);
    }
    expect(results[0]).toMatchObject({ code: 3, stdout: "ready\ninterrupted\n" });
    await vi.waitFor(async () => expect(await sh("kill -0 $(cat /tmp/pid) || echo gone")).toBe("gone\n"), 60_000);
  });

  test("gives a command a terminal, with its size, Ctrl+C and a way out", async () => {
    const onTerminal = async (steps, script) => {
      const command = [process.execPath, TABVISOR, "ctl", "lab", "exec", "-it", "-e", "NAME=a=b", "-w", "/tmp", "sh", "-c", script];
      const driver = join(import.meta.dirname, "support/terminal.py");
      return JSON.parse((await run("python3", [driver, JSON.stringify(steps), ...command], { env })).stdout);
    };
    const script = "stty size; read -r line; trap 'stty size' WINCH; echo $line $NAME $PWD; while :; do sleep 0.1; done";
    const steps = Object.entries({ "30 100": "hello\r", "/tmp": [132, 50], "50 132": "\x03" });
    const shown = "30 100\r\nhello\r\nhello a=b /tmp\r\n50 132\r\n^C";
    expect(await onTerminal(steps, script)).toEqual({ code: 130, shown, modesRestored: true });
    expect(await onTerminal([["deaf", "\x1d\x1d\x1d"]], "stty raw; echo deaf; sleep 1000")).toMatchObject({
      code: 129,
      modesRestored: true,
    });
  });

  test("joins its streams to a vsock port, and each direction ends by itself", async () => {
    await ctl(["lab", "exec", "sh", "-c", "cat > /bin/vsock; chmod +x /bin/vsock"], { input: readFileSync(compileVsockTool(folder)) });
    await sh("vsock listen 5000 cat; vsock listen 5001 'echo hello; vsock shutdown; cat > /tmp/part; mv /tmp/part /tmp/whole'");
    const input = noise(2 ** 20);
    const { code, bytes, stderr } = await ctl(["lab", "vsock", "5000"], { input });
    expect({ code, stderr, same: bytes.equals(input) }).toEqual({ code: 0, stderr: "", same: true });

    const { child, ended } = launch(["ctl", "lab", "vsock", "5001"]);
    await once(child.stdout, "end");
    child.stdin.end("late");
    expect(await ended).toMatchObject({ code: 0, stdout: "hello\n", stderr: "" });
    expect(await sh("until cat /tmp/whole; do sleep 0.1; done")).toBe("late");
  });

  test("takes a disk from the caller's folder, resizes it and gives it back", async () => {
    const disk = file("the caller's, folder/data.img", Buffer.alloc(2 ** 20));
    expect(await lab("disk", "add", "data.img,lun=4")).toMatchObject({ code: 0, stdout: "4\n" });
    await sh("until [ -b /dev/sdb ] && printf hello > /dev/sdb; do sleep 0.1; done; sync");
    expect(await lab("disk", "resize", "4", "512K")).toMatchObject({ code: 2, stderr: expect.stringContaining("--shrink") });
    expect(await lab("disk", "resize", "4", "+1M")).toMatchObject({ code: 0 });
    expect(await lab("save", "data.img")).toMatchObject({ code: 2, stderr: expect.stringContaining("would destroy") });
    expect(await lab("disk", "remove", "4")).toMatchObject({ code: 0 });
    expect([statSync(disk).size, readFileSync(disk, "latin1").slice(0, 5)]).toEqual([2 * 2 ** 20, "hello"]);
  });

  test("takes a file, changes its memory, and is exported while frozen", async () => {
    file("the caller's, folder/note", "copied");
    expect(await lab("copy", "note", "/root/in/")).toMatchObject({ code: 0, stderr: "" });
    expect(await lab("memory", "224")).toMatchObject({ code: 0, stdout: "224 MiB\n", stderr: "" });
    expect((await lab("memory")).stdout).toMatch(/^SIZE +MAXIMUM.*\n224 MiB +256 MiB +32 MiB/);
    expect(await lab("disk", "export", "0", "root.img", "--consistent")).toMatchObject({ code: 0, stderr: "" });
    expect((await run("debugfs", ["-R", "cat /root/in/note", join(cwd, "root.img")])).stdout).toBe("copied");
  });

  test("exchanges pairs, and shows its tree", async () => {
    expect(await lab("kvp", "set", "role", "--web")).toMatchObject({ code: 0 });
    expect(await sh("cat /var/lib/hyperv/.kvp_pool_0")).toMatch(/^role\0.*--web\0/s);
    expect((await lab("kvp", "get", "ProcessorArchitecture")).stdout).toBe("x86_64\n");
    expect(JSON.parse((await lab("inspect", "machine")).stdout)).toMatchObject({ state: "running" });
  });

  test("shows an oops, and keeps its text from driving the terminal", async () => {
    const oops = "BUG: \\033]0;title\\007\\033[2Jbad\\033\\302\\233\\nOops: 0002 [#1] SMP\\n---[ end trace 0 ]---\\n";
    const { code, stderr } = await lab("exec", "sh", "-c", `printf '${oops}' > /dev/ttyS0; kill -9 $$`);
    expect({ code, stderr }).toEqual({ code: 137, stderr: expect.stringMatching(/^tabvisor: .*\n {2}.*BUG: bad.*\n {2}Oops: [ -~\n]*$/) });
    expect(stderr).not.toMatch(/[^ -~\n]/);
  });

  test("is saved, and has given up its name by the time that shutdown returns", async () => {
    expect(await lab("save", "lab.tabvisor")).toMatchObject({ code: 0, stderr: "" });
    expect(existsSync(join(cwd, "lab.tabvisor"))).toBe(true);
    expect(await lab("shutdown")).toMatchObject({ code: 0, stderr: "" });
    expect(readdirSync(sockets)).toEqual([]);
    expect(await machine.ended).toMatchObject({ code: 0, stderr: "", stdout: expect.stringMatching(/Command line: console=.* role=lab/) });
  });

  test("has left a trace beside its configuration, with the integration services' messages", () => {
    const { traceEvents } = JSON.parse(readFileSync(join(folder, "config/trace.json"), "utf8"));
    const said = traceEvents.filter(({ cat }) => cat === "integration").map(({ name, args }) => `${name}: ${args.detail ?? args.result}`);
    const expected = [
      'KVP SET: host pool, "role" = "--web"',
      "KVP SET: ok",
      "VSS FREEZE: ok",
      "SHUTDOWN: power off",
      "NEGOTIATE: ok, framework 3.0, version 4.0",
    ];
    expect(said).toEqual(expect.arrayContaining(expected));
  });
});
