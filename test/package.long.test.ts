// The ways in which people get tabvisor. These use the package registry and the Debian mirror, and test what is committed.
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { afterAll, expect, test } from "vitest";
import { ROOT, run, scratch, start } from "./support/command.ts";

const { folder } = scratch(afterAll);
const TIMEOUT = { timeout: 1_500_000 };

async function succeed(cwd, program, ...args) {
  const { code, stdout, stderr } = await run(program, args, { cwd, ...TIMEOUT });
  expect(code, stderr).toBe(0);
  return stdout;
}

async function install(name, source) {
  const project = join(folder, name);
  mkdirSync(project);
  writeFileSync(join(project, "package.json"), '{ "private": true }');
  await succeed(project, "npm", "install", "--no-audit", "--no-fund", source);
  return project;
}

const uname = (project) => succeed(project, "npx", "--no", "--", "tabvisor", "run", "--", "uname", "-m");

test("the tarball runs the default guest, and builds the Debian guest at its first use", async () => {
  const tarball = (await succeed(ROOT, "npm", "pack", "--pack-destination", folder)).trim().split("\n").at(-1);
  const project = await install("from-tarball", join(folder, tarball));
  expect(await uname(project)).toBe("x86_64\n");
  const release = await succeed(project, "npx", "--no", "--", "tabvisor", "run", "--guest", "debian", "--", "cat", "/etc/debian_version");
  expect(release).toMatch(/^13\./);
});

test("so does an install from a git URL", async () => {
  await succeed(folder, "git", "clone", "--quiet", ROOT, "repository");
  expect(await uname(await install("from-git", `git+${pathToFileURL(join(folder, "repository"))}`))).toBe("x86_64\n");
});

test("npm start sets up a fresh clone, and serves the page and its guest", async () => {
  await succeed(folder, "git", "clone", "--quiet", ROOT, "clone");
  const { child, ended } = start("npm", ["start", "--silent", "--", "--port", "0"], {
    cwd: join(folder, "clone"),
    detached: true,
    ...TIMEOUT,
  });
  const url = await new Promise((resolve, reject) => {
    child.stdout.once("data", (line) => resolve(String(line).trim()));
    ended.then(({ stderr }) => reject(new Error(stderr)), reject);
  });
  try {
    expect(await (await fetch(url)).text()).toContain("<title>tabvisor");
    expect(await (await fetch(`${url}guest/default/manifest.json`)).json()).toMatchObject({ name: "default" });
  } finally {
    process.kill(-child.pid);
  }
});
