import { setTimeout as sleep } from "node:timers/promises";
import { serveFiles } from "../../src/cli/served-options.ts";
import { SiteServer } from "../../src/cli/server.ts";
import type { Browser, Tab } from "../browsers/browser.ts";
import { cpuSeconds } from "../processes.ts";
import { type Listener, machineOptions, type Start } from "../subject.ts";

const START_SHELL = `{
  const { stdin, stdout } = tabvisor.spawn("exec sh 2>&1");
  globalThis.benchShell = { input: stdin.getWriter(), output: stdout.pipeThrough(new TextDecoderStream()).getReader() };
}`;

/** A browser goes on starting for a second or two after it answers, which is no part of a machine's start. */
async function untilIdle(pid: number): Promise<void> {
  for (let tries = 0, before = -1; tries < 40 && cpuSeconds(pid) - before > 0.02; tries++) {
    before = cpuSeconds(pid);
    await sleep(250);
  }
}

async function passOutput(tab: Tab, listener: Listener): Promise<void> {
  for (;;) {
    const { value } = await tab.evaluate<{ value?: string }>("benchShell.output.read()");
    if (value === undefined) return listener.ended("the shell has exited");
    listener.output(value);
  }
}

/** Starts the page in a new headless browser with an empty cache. The clock starts when the page is requested. */
export const pageSubject =
  (launch: () => Browser): Start =>
  async (spec, listener) => {
    const server = new SiteServer();
    await server.addSite();
    server.setMachine(await serveFiles(server, machineOptions(spec)));
    await server.listen(0);
    const browser = launch();
    const stop = (): Promise<void> => browser.close().finally(() => server.close());
    const ended = (error: Error): void => listener.ended(error.message);
    try {
      const tab = await browser.openTab();
      await untilIdle(browser.pid);
      const startedAt = performance.now();
      await tab.go(`${server.link}&offline=0&${spec.query ?? ""}`);
      await tab.until("globalThis.tabvisor");
      await tab.evaluate(START_SHELL);
      passOutput(tab, listener).catch(ended);
      return {
        startedAt,
        pid: browser.pid,
        write: (input) => void tab.evaluate(`benchShell.input.write(new TextEncoder().encode(${JSON.stringify(input)}))`).catch(ended),
        inspect: (path) => tab.evaluate(`tabvisor.inspect(${JSON.stringify(path)})`),
        measure(source, argument) {
          server.addText("/measure.js", source);
          return tab.evaluate(`import("/measure.js").then((program) => program.measure(tabvisor, ${JSON.stringify(argument)}))`);
        },
        stop,
      };
    } catch (error) {
      await stop();
      throw error;
    }
  };
