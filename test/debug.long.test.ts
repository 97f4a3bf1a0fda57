// Runs the commands of docs/guides/debug-module.md. The kernel is that of the host's Debian, so that its gcc, crash and drgn suit it.
import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { afterAll, expect, onTestFinished, test } from "vitest";
import { ROOT, run, scratch, start, TABVISOR } from "./support/command.ts";
import { needs } from "./support/needs.ts";

const { folder, file } = scratch(afterAll);
const GUIDE = readFileSync(join(ROOT, "docs/guides/debug-module.md"), "utf8");
const HOUR = 3_600_000;

const DEBIAN = needs(
  process.arch === "x64" && existsSync("/etc/debian_version"),
  "it needs the kernel packages of a Debian host on x86-64",
);

async function dependencies(name, pattern) {
  return (await run("apt-cache", ["depends", name])).stdout.match(/(?<=Depends: )\S+/g).filter((other) => pattern.test(other));
}

/** Downloads the guide's packages, and unpacks those that the user would install. Returns the folder of the headers. */
async function fetchPackages() {
  const [image] = await dependencies("linux-image-cloud-amd64", /^linux-image-\d/);
  const headersPackage = image.replace("image", "headers");
  const tools = [headersPackage, ...(await dependencies(headersPackage, /^linux-(headers|kbuild)-/))];
  const names = [image, `${image}-dbg`, `linux-source-${/\d+\.\d+/.exec(image)[0]}`, ...tools];
  const { code, stderr } = await run("apt-get", ["download", ...names], { cwd: folder });
  expect(code, stderr).toBe(0);
  for (const deb of readdirSync(folder).filter((name) => tools.includes(name.split("_")[0]))) {
    await run("dpkg-deb", ["-x", deb, "."], { cwd: folder });
  }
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

test("the guide builds a module, stops in it, crashes it and opens the dump", { ...DEBIAN, timeout: HOUR }, async () => {
  const options = { cwd: folder, timeout: HOUR, env: { ...process.env, headers: await fetchPackages(), tabvisor: ROOT } };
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
  expect(crash).toMatch(/exception RIP: divide\+.* set_by/s);
  expect(drgn).toMatch(/ divide \(.*divide\.c:\d+.* set_by \(/s);
});
