// Completes the static site with its service worker and its guest.
import { createHash } from "node:crypto";
import { constants, cpSync, existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { basename, join, sep } from "node:path";
import { build } from "esbuild";
import send from "send";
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

/** These are large, and most machines lack them. */
const DEVICES_ON_DEMAND = ["paravisor", "uefi"];

/** Puts the other devices into the VMM worker's own file. Each would otherwise cost a request, and only once that worker runs. */
export function commonDevices(): Plugin {
  const folder = join(ROOT, "src/devices");
  const names = readdirSync(folder).filter((name) => !DEVICES_ON_DEMAND.includes(name) && existsSync(join(folder, name, "device.ts")));
  const imports = names.map((name) => `import "../devices/${name}/device.ts";`).join("\n");
  return {
    name: "tabvisor-common-devices",
    transform: (code, id) => (id.endsWith("/src/vmm/hardware.ts") ? `${code}\n${imports}` : undefined),
  };
}

/** iced-x86 is published for Node alone. This makes an ES module of it, which fetches its WebAssembly instead of reading a file. */
export function icedInBrowser(): Plugin {
  const replacements: [RegExp, string][] = [
    [/^/, 'import wasmUrl from "./iced_x86_bg.wasm?url"; const iced = {}; export default iced; '],
    [/module\.exports/g, "iced"],
    [/require\(`util`\)/, "globalThis"],
    [/^const path = .*\nconst bytes = .*/m, "const bytes = await (await fetch(wasmUrl)).arrayBuffer();"],
  ];
  return {
    name: "tabvisor-iced-in-browser",
    enforce: "pre",
    transform(code, id) {
      if (!/\/iced_x86\.js(\?|$)/.test(id)) return undefined;
      if (!replacements.every(([pattern]) => code.search(pattern) >= 0))
        throw new Error("iced-x86 has changed how it loads its WebAssembly");
      return { code: replacements.reduce((text, [pattern, replacement]) => text.replace(pattern, replacement), code), map: null };
    },
  };
}

export function site(): Plugin {
  return {
    name: "tabvisor-site",
    configureServer(server) {
      // Vite itself would take a file with no extension, such as the kernel, for JavaScript.
      server.middlewares.use("/guest", (request, response) => {
        send(request, request.url!.split("?")[0]!, { root: join(ROOT, "build/guest"), cacheControl: false }).pipe(response);
      });
    },
    async writeBundle({ dir }) {
      const filter = (path: string): boolean => !basename(path).startsWith(".");
      cpSync(join(ROOT, "build", GUEST), join(dir!, GUEST), { recursive: true, filter, mode: constants.COPYFILE_FICLONE });
      await writeServiceWorker(dir!);
    },
  };
}
