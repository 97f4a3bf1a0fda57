// For long tests: runs a module of the tests in a page, where "tabvisor" is the site's own.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { chromium, type Page } from "@playwright/test";
import { build, type Plugin } from "esbuild";
import { onTestFinished } from "vitest";
import { SiteServer } from "../../src/cli/server.ts";
import { findChromium } from "../../src/kits/chromium.ts";

const SITE_MACHINE: Plugin = {
  name: "site",
  setup({ onResolve, onLoad }) {
    onResolve({ filter: /^tabvisor$/ }, ({ path }) => ({ path, namespace: "site" }));
    onLoad({ filter: /./, namespace: "site" }, () => ({ contents: "export const Machine = tabvisor.constructor" }));
  },
};

export interface ChromiumModule {
  page: Page;
  /** Calls one of the module's exports, with arguments and a result that are JSON. */
  call(name: string, ...values: unknown[]): Promise<unknown>;
  /** The resident memory of the pages' processes in MiB, once their garbage has gone. */
  settledMemory(): Promise<number>;
}

/** `module` is in this folder. The browser ends with the test. */
export async function inChromium(module: string): Promise<ChromiumModule> {
  const { outputFiles } = await build({
    entryPoints: [join(import.meta.dirname, module)],
    bundle: true,
    format: "esm",
    write: false,
    plugins: [SITE_MACHINE],
  });
  const server = new SiteServer();
  await server.addSite();
  server.addText("/module.js", outputFiles[0]!.text);
  const url = await server.listen(0);
  onTestFinished(() => server.close());
  const browser = await chromium.launch({ executablePath: findChromium(chromium.executablePath()) });
  onTestFinished(() => browser.close());
  const page = await browser.newPage();
  await page.goto(`${url}?offline=0`, { timeout: 0 });
  await page.waitForFunction("globalThis.tabvisor", null, { timeout: 0 });
  await page.evaluate("tabvisor.stop()");
  return {
    page,
    call: (name, ...values) => page.evaluate(`import("/module.js").then((module) => module.${name}(...${JSON.stringify(values)}))`),
    async settledMemory() {
      for (let pass = 0; pass < 3; pass++) await page.requestGC();
      const { processInfo } = await (await browser.newBrowserCDPSession()).send("SystemInfo.getProcessInfo");
      const kib = (id: number): number => Number(/VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${id}/status`, "utf8"))![1]);
      return Math.round(processInfo.reduce((total, { type, id }) => (type === "renderer" ? total + kib(id) : total), 0) / 1024);
    },
  };
}
