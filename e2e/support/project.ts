import { cpSync, mkdirSync, readFileSync, realpathSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { extract } from "tar";
import { ROOT, run } from "../../test/support/command.ts";

/** Makes `folder` a project that has the package's tarball unpacked in it, and the examples. Only its dependencies are links, so it needs no network. */
export async function createProject(folder) {
  const { code, stdout, stderr } = await run("npm", ["pack", "--pack-destination", folder], { cwd: ROOT });
  if (code !== 0) throw new Error(stderr);
  const installed = join(folder, "node_modules/tabvisor");
  mkdirSync(installed, { recursive: true });
  await extract({ file: join(folder, stdout.trim().split("\n").at(-1)), cwd: installed, strip: 1 });
  const { dependencies } = JSON.parse(readFileSync(join(installed, "package.json"), "utf8"));
  for (const name of [...Object.keys(dependencies), "@playwright/test", "@types/node"]) {
    const link = join(folder, "node_modules", name);
    mkdirSync(dirname(link), { recursive: true });
    symlinkSync(realpathSync(join(ROOT, "node_modules", name)), link, "junction");
  }
  writeFileSync(join(folder, "package.json"), '{ "private": true, "type": "module" }');
  for (const example of ["element", "playwright"]) cpSync(join(installed, "docs/examples", example), folder, { recursive: true });
}
