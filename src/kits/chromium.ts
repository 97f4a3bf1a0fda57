import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";

const NAMES = ["chromium", "chromium-browser", "google-chrome", "google-chrome-stable", "chrome", "chrome.exe"];

/** The browser to launch in place of Playwright's own, which belongs at `ownPath`. Undefined leaves it to Playwright. */
export function findChromium(ownPath: string): string | undefined {
  const { TABVISOR_CHROMIUM, PATH = "" } = process.env;
  if (TABVISOR_CHROMIUM) return TABVISOR_CHROMIUM;
  if (existsSync(ownPath)) return undefined;
  const folders = PATH.split(delimiter).filter(Boolean);
  return NAMES.flatMap((name) => folders.map((folder) => join(folder, name))).find((path) => existsSync(path));
}
