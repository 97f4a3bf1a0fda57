import { fileURLToPath } from "node:url";
import { defineConfig } from "vite";
import { commonDevices, icedInBrowser, site } from "./scripts/site-plugin.ts";
import { ISOLATION_HEADERS } from "./src/host/isolation.ts";

export default defineConfig({
  // Relative URLs let the site work under any path.
  base: "./",
  publicDir: "web/public",
  plugins: [site(), icedInBrowser()],
  resolve: {
    // The site keeps its guests in a folder, where the library has a bundler carry them.
    alias: { "./browser-guests.ts": fileURLToPath(new URL("web/guests.ts", import.meta.url)) },
  },
  // The dev server would find the packages that only a worker or a device imports too late, and then reload the page.
  optimizeDeps: {
    entries: ["index.html", "src/**/*-worker.ts", "src/devices/*/device.ts", "!src/host/node-worker.ts"],
    exclude: ["iced-x86"],
  },
  server: { host: "127.0.0.1", headers: ISOLATION_HEADERS },
  worker: { format: "es", plugins: () => [commonDevices()], rolldownOptions: { checks: { ineffectiveDynamicImport: false } } },
  build: { target: "es2023", assetsInlineLimit: 0, chunkSizeWarningLimit: 2048, license: { fileName: "licenses.md" } },
});
