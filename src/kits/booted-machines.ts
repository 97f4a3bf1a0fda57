import { randomUUID } from "node:crypto";
import { createWriteStream } from "node:fs";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pipeline } from "node:stream/promises";
import type { Page } from "@playwright/test";
import type { SiteServer } from "../cli/server.ts";
import { TOKEN_PARAMETER } from "../disk/http/site-token.ts";
import { sourceChain } from "../disk/spec.ts";
import type { Machine } from "../machine/machine.ts";
import { type MachineOptions, parseOptions } from "../config/options.ts";

function isPlain(value: unknown): boolean {
  if (typeof value !== "object" || value === null) return true;
  return (Array.isArray(value) || Object.getPrototypeOf(value) === Object.prototype) && Object.values(value).every(isPlain);
}

/** Names the machines that a snapshot can stand in for. What is stored in a browser's context dies with its test. */
export function snapshotKey(options: MachineOptions): string | undefined {
  const { boot, settings } = parseOptions(options);
  const { disks, shares, trace, net } = settings;
  const layered = disks.some(({ source }) => sourceChain(source).some(({ kind }) => kind === "diff" || kind === "cache"));
  const stored = options.keep !== undefined || layered || shares.some(({ source }) => String(source).startsWith("opfs:"));
  // A trace is asked for in order to see the boot, and a machine on a network needs addresses of its own.
  return "guest" in boot && !stored && !trace && net.length === 0 && isPlain(options) ? JSON.stringify(options) : undefined;
}

/** A snapshot of each machine that one of Playwright's workers has booted. */
export class BootedMachines {
  readonly #server: SiteServer;
  /** By key, what the page needs in machine.json to restore it. */
  readonly #saved = new Map<string, object>();
  #folder: string | undefined;

  constructor(server: SiteServer) {
    this.#server = server;
  }

  get(key: string): object | undefined {
    return this.#saved.get(key);
  }

  /** Saves the page's machine, which was started with `options`. */
  async keep(key: string, page: Page, options: Pick<MachineOptions, "timeout">): Promise<void> {
    this.#folder ??= await mkdtemp(join(tmpdir(), "tabvisor-"));
    const name = randomUUID();
    const file = join(this.#folder, name);
    this.#server.addPost(`/${name}`, async (request, response) => {
      await pipeline(request, createWriteStream(file, { flags: "wx" }));
      response.end();
    });
    await page.evaluate(async (url) => {
      const response = await fetch(url, { method: "POST", body: await (globalThis as unknown as { tabvisor: Machine }).tabvisor.save() });
      if (!response.ok) throw new Error(`the snapshot was not kept: ${response.statusText}`);
    }, `${name}?${TOKEN_PARAMETER}=${this.#server.token}`);
    this.#saved.set(key, { restore: await this.#server.addFile(file), lazy: false, timeout: options.timeout });
  }

  async close(): Promise<void> {
    if (this.#folder) await rm(this.#folder, { recursive: true, force: true });
  }
}
