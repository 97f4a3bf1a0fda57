// Completes the static site with its service worker and its guest.
import { createHash } from "node:crypto";
import { constants, cpSync, readdirSync, readFileSync, statSync } from "node:fs";
import { basename, join, sep } from "node:path";
import { build } from "esbuild";
import type { Plugin } from "vite";
import type { GuestManifest } from "../src/guests/manifest.ts";

const ROOT = join(import.meta.dirname, "..");

const GUEST = "guest/default";

/** The service worker keeps these when the page asks, and the rest of the site when it is installed. */
function guestFiles(folder: string): string[] {
  const { kernel, initrd, root, secureBoot } = JSON.parse(readFileSync(join(folder, GUEST, "manifest.json"), "utf8")) as GuestManifest;
  return ["manifest.json", kernel.file, initrd.file, root.file, secureBoot?.disk.file].map((file) => `${GUEST}/${file}`);
}

async function writeServiceWorker(folder: string): Promise<void> {
  const keptLater = guestFiles(folder);
  const files = readdirSync(folder, { recursive: true, encoding: "utf8" })
    .filter((path) => statSync(join(folder, path)).isFile())
    .map((path) => path.replaceAll(sep, "/"))
    .filter((path) => !keptLater.includes(path))
    .sort();
  const hash = createHash("sha256");
  for (const path of files) hash.update(readFileSync(join(folder, path)));
  await build({
    entryPoints: [join(ROOT, "web/offline/service-worker.ts")],
    outfile: join(folder, "service-worker.js"),
    bundle: true,
    define: { SITE_FILES: JSON.stringify(files), SITE_VERSION: JSON.stringify(hash.digest("hex").slice(0, 16)) },
  });
}

export function site(): Plugin {
  return {
    name: "tabvisor-site",
    configureServer(server) {
      server.middlewares.use((request, _, next) => {
        if (request.url?.startsWith("/guest/")) request.url = `/build${request.url.split("?")[0]}`;
        next();
      });
    },
    async writeBundle({ dir }) {
      const filter = (path: string): boolean => !basename(path).startsWith(".");
      cpSync(join(ROOT, "build", GUEST), join(dir!, GUEST), { recursive: true, filter, mode: constants.COPYFILE_FICLONE });
      await writeServiceWorker(dir!);
    },
  };
}
