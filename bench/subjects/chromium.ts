import { setTimeout as sleep } from "node:timers/promises";
import { type BrowserContext, chromium } from "@playwright/test";
import { SiteServer } from "../../src/cli/server.ts";
import type { Machine } from "../../src/index.ts";
import { findChromium } from "../../src/kits/chromium.ts";
import { cpuSeconds } from "../processes.ts";
import { machineOptions, type Start } from "../subject.ts";

interface Page {
  tabvisor: Machine;
  benchOutput(text: string): void;
  benchEnded(cause: string): void;
  benchInput: WritableStreamDefaultWriter<Uint8Array>;
}

/** Runs in the page. It has no named inner functions, since tsx would wrap them in a helper that the page lacks. */
function startShell(): void {
  const page = globalThis as unknown as Page;
  const shell = page.tabvisor.spawn("exec sh 2>&1");
  page.benchInput = shell.stdin.getWriter();
  void (async () => {
    const [reader, decoder] = [shell.stdout.getReader(), new TextDecoder()];
    for (let next = await reader.read(); !next.done; next = await reader.read()) {
      page.benchOutput(decoder.decode(next.value, { stream: true }));
    }
  })().catch((error: Error) => page.benchEnded(error.message));
}

/** A browser goes on starting for a second or two after it answers, which is no part of a machine's start. */
async function untilIdle(pid: number): Promise<void> {
  for (let tries = 0, before = -1; tries < 40 && cpuSeconds(pid) - before > 0.02; tries++) {
    before = cpuSeconds(pid);
    await sleep(250);
  }
}

async function browserPid(context: BrowserContext): Promise<number> {
  const { processInfo } = await (await context.browser()!.newBrowserCDPSession()).send("SystemInfo.getProcessInfo");
  return processInfo.find(({ type }) => type === "browser")!.id;
}

/**
 * The page itself, in a new headless browser with an empty cache. The time starts when it is asked for. The browser has a
 * temporary profile, as an ordinary window has one: a private window keeps OPFS in another process, a message away.
 */
export const startChromium: Start = async (spec, listener) => {
  const server = new SiteServer();
  await server.addSite();
  server.addText("/machine.json", JSON.stringify(machineOptions(spec)));
  const context = await chromium.launchPersistentContext("", { executablePath: findChromium(chromium.executablePath()) });
  const url = await server.listen(0);
  const stop = (): Promise<void> => context.close().finally(() => server.close());
  try {
    const pid = await browserPid(context);
    const page = context.pages()[0]!;
    page.on("crash", () => listener.ended("the tab has crashed"));
    await page.exposeFunction("benchOutput", (text: string) => listener.output(text));
    await page.exposeFunction("benchEnded", (cause: string) => listener.ended(cause));
    await untilIdle(pid);
    const startedAt = performance.now();
    await page.goto(`${url}?offline=0&${spec.query ?? ""}`);
    await page.waitForFunction("globalThis.tabvisor");
    await page.evaluate(startShell);
    return {
      startedAt,
      pid,
      write(input) {
        page
          .evaluate((text) => (globalThis as unknown as Page).benchInput.write(new TextEncoder().encode(text)), input)
          .catch((error: Error) => listener.ended(error.message));
      },
      inspect: (path) => page.evaluate((at): Promise<unknown> => (globalThis as unknown as Page).tabvisor.inspect(at), path),
      measure(source, argument) {
        server.addText("/measure.js", source);
        return page.evaluate(`import("/measure.js").then((program) => program.measure(tabvisor, ${JSON.stringify(argument)}))`);
      },
      stop,
    };
  } catch (error) {
    await stop();
    throw error;
  }
};
