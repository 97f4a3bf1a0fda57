// Runs the commands of docs/guides/debug-module.md. The kernel is Debian 12's, so that the host's compiler, crash and drgn suit it.
import { readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { basename, join } from "node:path";
import { afterAll, expect, onTestFinished, test } from "vitest";
import { debugPackages } from "../guest/testing/kernels.ts";
import { ROOT, run, scratch, start, TABVISOR } from "./support/command.ts";
import { ASSEMBLER } from "./system/assemble.ts";

const { folder, file } = scratch(afterAll);
const GUIDE = readFileSync(join(ROOT, "docs/guides/debug-module.md"), "utf8");
const HOUR = 3_600_000;

/** Unpacks the packages that the guide has the user install, and returns the folder of the headers. */
async function unpackHeaders(debs) {
  for (const deb of debs.filter((path) => /^linux-(headers|kbuild)/.test(basename(path)))) await run("dpkg-deb", ["-x", deb, folder]);
  const sources = join(folder, "usr/src");
  const headers = join(
    sources,
    readdirSync(sources).find((name) => name.endsWith("-amd64")),
  );
  writeFileSync(join(headers, "Makefile"), readFileSync(join(headers, "Makefile"), "utf8").replaceAll("/usr/src", sources));
  return headers;
}

async function freePort() {
  const server = createServer();
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  const { port } = server.address();
  await new Promise((resolve) => server.close(resolve));
  return port;
}

test("the guide builds a module, stops in it, crashes it and opens the dump", { ...ASSEMBLER, timeout: HOUR }, async () => {
  const debs = await debugPackages("bookworm");
  for (const deb of debs) symlinkSync(deb, join(folder, basename(deb)));
  const options = { cwd: folder, timeout: HOUR, env: { ...process.env, headers: await unpackHeaders(debs), tabvisor: ROOT } };
  const blocks = Array.from(GUIDE.replaceAll("1234", await freePort()).matchAll(/```\w+\n(.*?)\n```/gs), ([, text]) => text);
  const [unpack, build, boot, attach, session, open] = blocks;
  const shell = async (script) => {
    const { code, stdout } = await run("bash", ["-ec", `exec 2>&1\n${script}`], options);
    expect(code, stdout).toBe(0);
    return stdout;
  };
  await shell(unpack);
  await shell(build);

  const machine = start("bash", ["-c", boot.replace("npx tabvisor", `exec '${process.execPath}' '${TABVISOR}'`)], options);
  onTestFinished(() => void machine.child.kill());
  await Promise.race([
    machine.ended,
    new Promise((resolve) => machine.child.stderr.on("data", (text) => /to attach/.test(text) && resolve())),
  ]);
  const output = await shell(`${attach} -nx -batch -x '${file("session.gdb", session)}'`);
  for (const pattern of [/Breakpoint \d+, divide \(by=4\)/, /#1 .* set_by/, /= "sh/, /New value = 250/, /SIGABRT/, /\] divide error/]) {
    expect(output).toMatch(pattern);
  }
  const { code, stderr } = await machine.ended;
  expect([code, stderr]).toEqual([125, expect.stringMatching(/Fatal exception/)]);
  expect(stderr).not.toContain("KASLR has put");

  const [crash, drgn] = (await shell(open.replace("\n", "\necho ===\n"))).split("===");
  expect(crash).toMatch(/exception RIP: divide\+.* set_by at /s);
  expect(drgn).toMatch(/ divide \(.*divide\.c:\d+.* set_by \(/s);
});
