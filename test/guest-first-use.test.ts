// An installed package builds a guest that it lacks. A stand-in takes the builder's place here; package.long.test.ts uses the real one.
import { existsSync, mkdirSync, mkdtempSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, beforeEach, expect, test, vi } from "vitest";
import { run, scratch, serve } from "./support/command.ts";
import { install, type Installation, replaceBuilder, writeStandIn } from "./support/installation.ts";

const { folder } = scratch(afterAll);
const OPTIONS = { guest: "debian", memory: "128M" } as const;
let installed: Installation;
let built: string;

beforeAll(async () => void (installed = await install(join(folder, "project"))));

beforeEach(() => {
  const cache = mkdtempSync(join(folder, "cache-"));
  vi.stubEnv("TABVISOR_CACHE", cache);
  built = join(cache, "installed/debian-unknown");
  writeStandIn(join(folder, "made"), { name: "debian", label: "built" });
  replaceBuilder(installed, `(await import("node:fs")).cpSync(...${JSON.stringify([join(folder, "made"), built])}, { recursive: true });`);
});

const bin = () => join(installed.folder, "bin/tabvisor.js");

test("the first start builds the guest outside the package, and another installation finds it there", async () => {
  await using first = await installed.Machine.start(OPTIONS);
  await first.console.waitFor("kernel built;");
  expect(existsSync(installed.guestFolder("debian"))).toBe(false);

  const again = await install(join(folder, "again"));
  replaceBuilder(again, "process.exit(1);");
  await using second = await again.Machine.start(OPTIONS);
  await second.console.waitFor("kernel built;");
});

test("serve builds it before it listens, and `guest build` prints its folder", async () => {
  mkdirSync(join(installed.folder, "dist"));
  writeFileSync(join(installed.folder, "dist/index.html"), "");
  const server = await serve(["serve", "--guest", "debian", "--port", "0"], bin());
  const manifest = await server
    .get("guest/debian/manifest.json")
    .then((response) => response.json())
    .finally(server.stop);
  expect(manifest).toMatchObject({ name: "debian" });
  expect(await run(process.execPath, [bin(), "guest", "build", "debian"])).toMatchObject({ code: 0, stdout: `${built}\n` });
});

test("a build that fails says why, and one that is cancelled ends", async () => {
  replaceBuilder(installed, 'process.send({ failure: "the mirror is down" }); process.exitCode = 1;');
  const { code, stdout, stderr } = await run(process.execPath, [bin(), "run", "--guest", "debian", "--", "true"]);
  expect([code, stdout]).toEqual([2, ""]);
  expect(stderr).toMatch(/^tabvisor: building the debian guest in .*\ntabvisor: cannot build the debian guest: the mirror is down\n$/);

  replaceBuilder(installed, "setInterval(() => {}, 1000);");
  await expect(installed.Machine.start({ ...OPTIONS, signal: AbortSignal.timeout(200) })).rejects.toMatchObject({ name: "TimeoutError" });
});
