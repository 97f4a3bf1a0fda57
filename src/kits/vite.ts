// `tabvisor/vite`: what a Vite project needs to run a machine.
import { readdirSync } from "node:fs";
import type { IncomingMessage, ServerResponse } from "node:http";
import { basename, join } from "node:path";
import send from "send";
import { ISOLATION_HEADERS } from "../host/isolation.ts";
import { builtFile, PACKAGE } from "../host/node-guests.ts";

interface DevServer {
  config: { server: { fs: { allow: string[] } } };
  middlewares: { use(handler: (request: IncomingMessage, response: ServerResponse, next: () => void) => void): void };
}

/** Vite's dev server would take a file with no extension, such as the kernel, for JavaScript. So the plugin serves the guest itself. */
function serveGuest({ config, middlewares }: DevServer): void {
  // The workers and the processor are left to Vite, which must serve them even if the package lies outside the project.
  config.server.fs.allow.push(...["lib/browser", "build"].map((folder) => join(PACKAGE, folder).replaceAll("\\", "/")));
  const folder = builtFile("guest/default");
  const files = readdirSync(folder);
  middlewares.use((request, response, next) => {
    const path = request.url!.split("?")[0]!;
    const file = files.find((name) => path.endsWith(`/${encodeURI(basename(PACKAGE))}/build/guest/default/${name}`));
    if (file === undefined) next();
    else send(request, file, { root: folder }).pipe(response);
  });
}

/** It is typed by its shape, so that it suits any version of Vite. */
export default function tabvisor(): { name: string; config(): object; configureServer(server: object): void } {
  return {
    name: "tabvisor",
    config: () => ({
      server: { headers: ISOLATION_HEADERS },
      preview: { headers: ISOLATION_HEADERS },
      // Pre-bundling would move the code away from the workers and files that it names.
      optimizeDeps: { exclude: ["tabvisor"] },
    }),
    configureServer: (server) => serveGuest(server as DevServer),
  };
}
