// Debian's kernels of three releases, as the guides run them.
import { execFileSync } from "node:child_process";
import { mkdirSync, readFileSync, symlinkSync } from "node:fs";
import { basename, join } from "node:path";
import { afterAll, expect, test } from "vitest";
import { kernelPackage, sourcePackage } from "../guest/testing/kernels.ts";
import { ROOT, run, scratch, TABVISOR, tabvisor } from "./support/command.ts";

const { folder } = scratch(afterAll);

/** Runs a guide's blocks of shell commands, in a new folder that has these packages. */
function follow(guide, packages, blocks = Infinity) {
  const cwd = join(folder, guide);
  mkdirSync(cwd);
  for (const path of packages) symlinkSync(path, join(cwd, basename(path)));
  const commands = [...readFileSync(join(ROOT, "docs/guides", guide), "utf8").matchAll(/```sh\n([^]*?)```/g)].slice(0, blocks);
  const script = commands.map(([, text]) => text.replaceAll("npx tabvisor", '"$NODE" "$TABVISOR"')).join("");
  return run("bash", ["-eo", "pipefail", "-c", script], { cwd, env: { ...process.env, NODE: process.execPath, TABVISOR }, timeout: 0 });
}

test("the guide to running a kernel starts with a package", async () => {
  expect(await follow("kernel.md", [await kernelPackage("trixie")], 1)).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/^6\.12\./),
  });
});

test("the kernel's x86 self-tests pass, as their guide runs them", async () => {
  const { code, stdout, stderr } = await follow("selftests.md", [await kernelPackage("trixie"), await sourcePackage("trixie")]);
  expect(code, stderr).toBe(0);
  expect(stdout.match(/^FAIL .*/gm) ?? []).toEqual([]);
  expect(stdout.match(/^pass /gm).length).toBeGreaterThanOrEqual(40);
});

test.each(["bookworm", "trixie", "forky"])("the generic kernel of %s has shares, and loads its other modules", async (suite) => {
  const script = "modprobe fs-udf && grep -c '^crc_itu_t .* udf' /proc/modules && touch /mnt/share/made";
  const result = await tabvisor(["run", "--kernel", await kernelPackage(suite, "amd64"), "--share", "mem:", "--", "sh", "-c", script]);
  expect(result).toMatchObject({ code: 0, stdout: "1\n" });
});

test("the Debian guest boots on a folder of modules, which its kmod and udev read, and keeps its root", async () => {
  const root = join(folder, "unpacked");
  execFileSync("dpkg-deb", ["-x", await kernelPackage("bookworm"), root]);
  const kernel = execFileSync("sh", ["-c", 'echo "$0"/boot/vmlinuz-*', root], { encoding: "utf8" }).trim();
  const env = { ...process.env, XDG_DATA_HOME: join(folder, "data") };
  const flags = ["run", "--guest", "debian", "--kernel", kernel, "--modules", root, "--keep", join(folder, "root")];
  const first = "systemctl is-system-running --wait; modprobe fs-udf && modprobe ext4 && modinfo -F depends udf; uname -r > note";
  expect(await tabvisor([...flags, "--", "sh", "-c", first], { env })).toMatchObject({ code: 0, stdout: "running\ncdrom,crc-itu-t\n" });
  expect((await tabvisor([...flags, "--", "cat", "note"], { env })).stdout).toMatch(/^6\.1\./);
});
