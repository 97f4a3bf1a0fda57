// `tabvisor run`, as a shell sees it.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { afterAll, expect, test } from "vitest";
import { scratch, start, TABVISOR, tabvisor } from "./support/command.ts";
import { ECHO, POWER_OFF, print, tinyGuest, UNDEFINED_OPCODE } from "./support/tiny-guests.ts";

const { file } = scratch(afterAll);
const runTiny = (name, guest, ...args) => tabvisor(["run", "--kernel", file(name, guest), ...args]);

test("a power-off is 0, and the output is the console's", async () => {
  expect(await runTiny("off", tinyGuest(print("hello\n"), POWER_OFF))).toMatchObject({ code: 0, stdout: "hello\n", stderr: "" });
});

test("a crash is 125, after all of the guest's output", async () => {
  const result = await runTiny("fault", tinyGuest(print("last words"), UNDEFINED_OPCODE));
  expect(result).toMatchObject({ code: 125, stdout: "last words", stderr: expect.stringMatching(/^tabvisor: .*triple fault.*\n$/) });
});

test("a timeout is 124", async () => {
  expect(await runTiny("spin", tinyGuest(), "--timeout", "500ms")).toMatchObject({
    code: 124,
    stderr: expect.stringContaining("time limit"),
  });
});

test("a command that is too long is refused before anything is opened", async () => {
  const result = await tabvisor(["run", "--disk", "missing", "--", "echo", ...Array(3).fill("x".repeat(100_000))]);
  expect(result).toMatchObject({ code: 2, stderr: expect.stringContaining("may take 262144 bytes") });
});

test.for([
  ["run --kernel missing", "no such file"],
  ["run --memory 1M", "too little"],
  ["run --memory 3073M", "3073 MiB of memory is too much: the maximum is 3 GiB"],
  ["run --memory lots", "not a size"],
  ["run --timeout soon", "not a time: write it like 90, 90s, 5m"],
  ["run --cpu fast", "jit or interpreter"],
  ["run -e A=b", "-e needs a command"],
  ["run -e =b -- true", "NAME=VALUE"],
  ["run -w src -- true", "absolute path"],
  ["run --colour", "unknown option"],
  ["run -initrd k", "write --initrd"],
  ["run -m 64", "64 MiB of memory is too little"],
  ["run --disk a.img,readonly,lun=1", '",readonly" is not one of the endings, which are ,ro ,dvd'],
  ["run --disk mem:1G,format=raw", '",format=" is not one of the endings'],
  ["run --share .,readonly", '",readonly" is not one of the endings, which are ,ro ,rw ,tag'],
  ["run --kernel k -- true", "only in a built guest"],
  ["serve --port 99999", "port"],
  ["serve --kernel missing", "no such file"],
  ["launch", "unknown command"],
])("%s is 2, with one line", async ([line, message]) => {
  const { code, stdout, stderr } = await tabvisor(line.split(" "));
  expect({ code, stdout }).toEqual({ code: 2, stdout: "" });
  expect(stderr).toMatch(new RegExp(`^tabvisor: .*${message}.*\n$`));
});

test("input reaches the console, and a signal ends the machine", async () => {
  const { child, ended } = start(process.execPath, [TABVISOR, "run", "--kernel", file("echo", tinyGuest(ECHO))]);
  child.stdin.write("x");
  await once(child.stdout, "data");
  child.kill("SIGTERM");
  expect(await ended).toMatchObject({ code: 143, stdout: "x", stderr: "" });
});

test("a command has the streams and the exit code byte for byte, and what it wrote reaches the disk", async () => {
  const input = Buffer.from(Uint8Array.from({ length: 200_000 }, (_, index) => index * 7 + (index >> 9)));
  const disk = file("disk.img", Buffer.alloc(2 ** 20));
  // While another process has the disk open, closing it does not empty the guest's cache.
  const script = `exec 3< /dev/sdb; sleep 100 > /dev/null 2>&1 & tee /dev/sdb; printf '%s|' "$@" $PWD $A $B \${C-unset} >&2; exit 7`;
  const flags = ["-i", "-w", "/tmp", "-e", "A=1", "-e", "B", "-e", "C"];
  const { code, bytes, stderr } = await tabvisor(
    ["run", "--disk", disk, ...flags, "--", "sh", "-c", script, "sh", "a b", "$HOME", "--cpu"],
    {
      input,
      env: { ...process.env, B: "2", C: undefined },
    },
  );
  expect({ code, stderr }).toEqual({ code: 7, stderr: "a b|$HOME|--cpu|/tmp|1|2|unset|" });
  expect(bytes.equals(input)).toBe(true);
  expect(readFileSync(disk).subarray(0, input.length).equals(input)).toBe(true);
});

test("a command whose reader goes away ends as in a pipeline, though its input stays open", async () => {
  const { child, ended } = start(process.execPath, [TABVISOR, "run", "--memory", "128M", "--", "yes"]);
  await once(child.stdout, "data");
  child.stdout.destroy();
  expect(await ended).toMatchObject({ code: 141, stderr: "" });
});
