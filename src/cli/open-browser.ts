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
 * Opens a URL in the user's browser. A URL with a token is passed in a file, because every user can read a program's arguments. A failure
 * is silent, since the URL has been printed.
 */
export function openBrowser(url: string): void {
  const opener = { darwin: "open", win32: "explorer" }[process.platform as string] ?? "xdg-open";
  spawn(opener, [new URL(url).search ? forwardingPage(url) : url], { stdio: "ignore", detached: true })
    .on("error", () => undefined)
    .unref();
}
