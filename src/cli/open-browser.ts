import { spawn } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { ENDING_SIGNALS } from "./exit.ts";

/** Long enough for a browser to start. */
const PAGE_LIFE_MS = 120_000;

/** Writes a page that only this user can read, and that leads on to `url`. Returns its path. */
function forwardingPage(url: string): string {
  const folder = mkdtempSync(join(tmpdir(), "tabvisor-"));
  const remove = (): void => rmSync(folder, { recursive: true, force: true });
  setTimeout(remove, PAGE_LIFE_MS).unref();
  for (const signal of ENDING_SIGNALS) process.once(signal, () => (remove(), process.kill(process.pid, signal)));
  const page = join(folder, "open.html");
  const html = `<!doctype html><title>tabvisor</title><meta http-equiv="refresh" content="0;url=${url}"><a href="${url}">Open tabvisor</a>\n`;
  writeFileSync(page, html, { mode: 0o600 });
  return page;
}

/**
 * Every user can read a program's arguments, so a URL with a token reaches the browser in a file. The URL has been printed, so a
 * system without a browser needs no message.
 */
export function openBrowser(url: string): void {
  const opener = { darwin: "open", win32: "explorer" }[process.platform as string] ?? "xdg-open";
  spawn(opener, [new URL(url).search ? forwardingPage(url) : url], { stdio: "ignore", detached: true })
    .on("error", () => undefined)
    .unref();
}
