// `tabvisor/playwright`: Playwright's `test`, with a machine in the page.
import { mkdir, writeFile } from "node:fs/promises";
import { basename, join } from "node:path";
import { test as base, type Page, type TestInfo, type TestType } from "@playwright/test";
import { host } from "#host";
import { locate } from "#locate";
import { errorMessage } from "../base/errors.ts";
import { type NamedFiles, serveFiles } from "../cli/served-options.ts";
import { SiteServer } from "../cli/server.ts";
import { type BootChoice, type MachineOptions, parseOptions } from "../config/options.ts";
import { BootedMachines, snapshotKey } from "./booted-machines.ts";
import { findChromium } from "./chromium.ts";
import { type PageMachine, pageMachine } from "./page-machine.ts";

export { expect } from "@playwright/test";
export { expectScreen, type ScreenOptions } from "./screen.ts";
export type { PageMachine };

/** A boot has this long, and none of it counts against the test's own time. */
const BOOT_TIMEOUT_MS = 180_000;

type TestMachine = Omit<MachineOptions, "onProgress" | "onWarning" | "signal">;

interface TestFixtures {
  /** For `test.use({ machine: { memory: "1G" } })`. Paths are on the computer that runs the tests. */
  machine: TestMachine;
  /** The machine in `page`. A built guest has booted by the time that the test begins: once for each worker, and later tests get fresh copies. */
  vm: PageMachine;
  /** Boots a further machine in a tab of its own, by default with the options of the first. Those on one switch reach each other. */
  addMachine(options?: TestMachine): Promise<{ vm: PageMachine; page: Page }>;
}

interface WorkerFixtures {
  /** Each of Playwright's workers has a server of its own, on a free port. */
  tabvisorServer: { readonly url: string };
}

const servers = new WeakMap<object, { server: SiteServer; booted: BootedMachines }>();

/** The same value, with a path in place of each URL and each file's content. */
async function withPaths(value: unknown, folder: string): Promise<unknown> {
  if (value instanceof URL) return locate(value);
  if (value instanceof Blob || value instanceof Uint8Array) {
    const path = join(folder, basename((value as File).name || "bytes"));
    await mkdir(folder, { recursive: true });
    await writeFile(path, value instanceof Blob ? new Uint8Array(await value.arrayBuffer()) : value);
    return path;
  }
  if (typeof value !== "object" || value === null) return value;
  const entries = await Promise.all(
    Object.entries(value).map(async ([key, field]) => [key, await withPaths(field, join(folder, key))] as const),
  );
  return Array.isArray(value) ? entries.map(([, item]) => item) : Object.fromEntries(entries);
}

async function waitForMachine(page: Page): Promise<void> {
  const outcome = await page.waitForFunction(`window.tabvisor ? true : document.querySelector("[data-failure]")?.textContent`, null, {
    timeout: 0,
  });
  const failure: unknown = await outcome.jsonValue();
  if (failure !== true) throw new Error(`the machine did not start: ${String(failure)}`);
}

/** The first use of a guest may build it. */
async function provide(server: SiteServer, machine: TestMachine): Promise<BootChoice> {
  const { boot } = parseOptions(machine);
  if ("guest" in boot && boot.guest !== "default") {
    await host.provideGuest?.(boot.guest, {});
    await server.addGuest(boot.guest);
  }
  return boot;
}

/** Resolves when the page has the machine that the description gives. */
async function open(server: SiteServer, page: Page, description: object): Promise<void> {
  server.setMachine(description);
  // A test's context is thrown away, so keeping the site for use offline would only cost time.
  await page.goto(`${server.link}&offline=0`);
  await waitForMachine(page);
}

async function untilBooted(vm: PageMachine, boot: BootChoice): Promise<void> {
  if ("guest" in boot) await vm.exec("true", { signal: AbortSignal.timeout(BOOT_TIMEOUT_MS) });
}

async function served(server: SiteServer, machine: TestMachine, folder: string): Promise<NamedFiles & MachineOptions> {
  return serveFiles(server, (await withPaths(machine, folder)) as NamedFiles & MachineOptions);
}

/** As files, so that they are in the test's output folder whatever the reporter. */
async function attachEvidence(vm: PageMachine, info: TestInfo, prefix = ""): Promise<void> {
  const evidence = [
    ["console.log", "text/plain", async () => vm.console.text],
    ["inspect.json", "application/json", async () => JSON.stringify(await vm.inspect(), null, 2)],
  ] as const;
  for (const [name, contentType, read] of evidence) {
    const path = info.outputPath(prefix + name);
    await writeFile(path, await read().catch((error: unknown) => JSON.stringify(`not available: ${errorMessage(error)}`)));
    await info.attach(prefix + name, { path, contentType });
  }
  // This fails if the machine has no screen.
  const screen = await vm.screen.capture().catch(() => undefined);
  if (!screen) return;
  const path = info.outputPath(`${prefix}screen.png`);
  await writeFile(path, screen);
  await info.attach(`${prefix}screen.png`, { path, contentType: "image/png" });
}

/** Spelled out, because the inferred type names a package that only Playwright depends on. */
type Test = typeof base extends TestType<infer Args, infer WorkerArgs> ? TestType<Args & TestFixtures, WorkerArgs & WorkerFixtures> : never;

export const test: Test = base.extend<TestFixtures & { tabvisorBoot: BootChoice }, WorkerFixtures>({
  machine: [{}, { option: true }],

  launchOptions: async ({ launchOptions, playwright, browserName }, use, { project }) => {
    const isChosen = browserName !== "chromium" || project.use.channel || launchOptions.channel || launchOptions.executablePath;
    await use(isChosen ? launchOptions : { ...launchOptions, executablePath: findChromium(playwright.chromium.executablePath()) });
  },

  tabvisorServer: [
    // oxlint-disable-next-line no-empty-pattern -- Playwright reads a fixture's needs from this pattern.
    async ({}, use) => {
      const server = new SiteServer();
      await server.addSite();
      const handle = { url: await server.listen(0) };
      const booted = new BootedMachines(server);
      servers.set(handle, { server, booted });
      await use(handle);
      await server.close();
      await booted.close();
    },
    { scope: "worker" },
  ],

  // The first use of a guest may build it, which takes longer than a boot is allowed to.
  tabvisorBoot: [
    async ({ machine, tabvisorServer }, use) => use(await provide(servers.get(tabvisorServer)!.server, machine)),
    { timeout: 0, box: true },
  ],

  vm: [
    async ({ page, machine, tabvisorServer, tabvisorBoot: boot }, use, info) => {
      const { server, booted } = servers.get(tabvisorServer)!;
      const key = snapshotKey(machine);
      const vm = pageMachine(page);
      const load = (description: object): Promise<void> => open(server, page, description).then(() => untilBooted(vm, boot));
      let ready = false;
      try {
        const saved = key === undefined ? undefined : booted.get(key);
        // A snapshot is refused if a test has changed one of its files since. The machine then boots again.
        ready =
          saved !== undefined &&
          (await load(saved).then(
            () => true,
            () => false,
          ));
        if (!ready) {
          const options = await served(server, machine, info.outputPath("machine"));
          await load(options);
          if (key !== undefined) await booted.keep(key, page, options);
          ready = true;
        }
        await use(vm);
      } finally {
        if (!ready || info.status !== info.expectedStatus) await attachEvidence(vm, info);
        server.setMachine({});
      }
    },
    { timeout: BOOT_TIMEOUT_MS + 30_000 },
  ],

  addMachine: async ({ context, machine, tabvisorServer }, use, info) => {
    const { server } = servers.get(tabvisorServer)!;
    const added = new Map<string, PageMachine>();
    // The server describes one machine at a time, so the tabs load in turn, and boot together.
    let lastTurn: Promise<unknown> = Promise.resolve();
    await use(async (options = machine) => {
      const [limit, began] = [info.timeout, performance.now()];
      if (limit > 0) info.setTimeout(limit + BOOT_TIMEOUT_MS);
      const page = await context.newPage();
      const [vm, name] = [pageMachine(page), `machine-${added.size + 2}`];
      added.set(name, vm);
      const boot = await provide(server, options);
      const turn = lastTurn.then(async () => open(server, page, await served(server, options, info.outputPath(name))));
      lastTurn = turn.catch(() => undefined);
      await turn.then(() => untilBooted(vm, boot));
      if (limit > 0) info.setTimeout(info.timeout - BOOT_TIMEOUT_MS + Math.ceil(performance.now() - began));
      return { vm, page };
    });
    if (info.status !== info.expectedStatus) for (const [name, vm] of added) await attachEvidence(vm, info, `${name}-`);
    server.setMachine({});
  },
});
