// How the page looks, apart from its machine.
import { effect, signal } from "@preact/signals";
import type { ComponentChild } from "preact";
import { pageSwitch } from "./link-mistakes.ts";

/** Besides a panel's id, `view.panel` can have these two values. */
export const ALL_PANELS = "all";
export const NO_PANEL = "none";

export const ARROW_STEPS: Readonly<Record<string, number>> = { ArrowRight: 1, ArrowDown: 1, ArrowLeft: -1, ArrowUp: -1 };

export type Theme = "light" | "dark";

interface Preferences {
  theme?: Theme;
  screenReader?: boolean;
}

const PREFERENCES = "tabvisor preferences";
const DEFAULT_PANEL = "vmbus";

function readPreferences(): Preferences {
  try {
    const { theme, screenReader } = JSON.parse(localStorage.getItem(PREFERENCES) ?? "{}") as Preferences;
    return { theme: theme === "light" || theme === "dark" ? theme : undefined, screenReader: screenReader === true };
  } catch {
    return {};
  }
}

/** Changes the page's link in place. */
export function changeQuery(change: (query: URLSearchParams) => void): void {
  const url = new URL(location.href);
  change(url.searchParams);
  history.replaceState(null, "", url);
}

function remember(change: Preferences): void {
  try {
    localStorage.setItem(PREFERENCES, JSON.stringify({ ...readPreferences(), ...change }));
  } catch {
    // Without storage, the choice lasts as long as the page.
  }
}

const systemIsLight = matchMedia("(prefers-color-scheme: light)");

function preferredTheme(): Theme {
  return readPreferences().theme ?? (systemIsLight.matches ? "light" : "dark");
}

class View {
  readonly theme = signal(preferredTheme());
  readonly screenReader = signal(readPreferences().screenReader ?? false);
  readonly panel = signal(new URLSearchParams(location.search).get("panel") ?? DEFAULT_PANEL);
  readonly presenting = signal(pageSwitch("present", false));
  /** The factor by which the type is enlarged. */
  readonly zoom = signal(1);
  readonly dialog = signal<ComponentChild>();
  /** A dialog that `ask` shows, in front of any other. */
  readonly question = signal<ComponentChild>();

  constructor() {
    systemIsLight.addEventListener("change", () => (this.theme.value = preferredTheme()));
    effect(() => {
      const root = document.documentElement;
      root.dataset.theme = this.theme.value;
      root.toggleAttribute("data-presenting", this.presenting.value);
      root.style.setProperty("--zoom", String(this.zoom.value));
    });
  }

  get hasDialog(): boolean {
    return Boolean(this.dialog.value ?? this.question.value);
  }

  preferTheme(theme: Theme): void {
    this.theme.value = theme;
    remember({ theme });
  }

  preferScreenReader(screenReader: boolean): void {
    this.screenReader.value = screenReader;
    remember({ screenReader });
  }

  /** Shows a dialog in place of any that is open. */
  showDialog(dialog: ComponentChild): void {
    this.dialog.value = dialog;
  }

  showPanel(panel: string): void {
    this.panel.value = panel;
    changeQuery((query) => (panel === DEFAULT_PANEL ? query.delete("panel") : query.set("panel", panel)));
  }

  present(presenting: boolean): void {
    this.presenting.value = presenting;
    changeQuery((query) => (presenting ? query.set("present", "1") : query.delete("present")));
    // A browser may refuse full screen, and the rest of the mode works without it.
    if (presenting) document.documentElement.requestFullscreen?.().catch(() => undefined);
    else if (document.fullscreenElement) void document.exitFullscreen();
  }
}

export const view = new View();
