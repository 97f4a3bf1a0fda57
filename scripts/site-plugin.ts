// Completes the static site with its service worker and its guest.
import { createHash } from "node:crypto";
import { constants, cpSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join, sep } from "node:path";
import { build } from "esbuild";
import type { Plugin } from "vite";

const ROOT = join(import.meta.dirname, "..");

async function writeServiceWorker(folder: string): Promise<void> {
  const files = readdirSync(folder, { recursive: true, encoding: "utf8" })
    .filter((path) => statSync(join(folder, path)).isFile())
    .map((path) => path.replaceAll(sep, "/"))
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
      await writeServiceWorker(dir!);
      const guest = "guest/default";
      cpSync(join(ROOT, "build", guest), join(dir!, guest), { recursive: true, mode: constants.COPYFILE_FICLONE });
    },
  };
}
