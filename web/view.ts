// How the page looks, apart from its machine.
import type { ComponentChild } from "preact";
import { Store } from "./store.ts";

/** Beside a panel's id, what the dock can show. */
export const ALL_PANELS = "all";
export const NO_PANEL = "none";

export const ARROW_STEPS: Readonly<Record<string, number>> = { ArrowRight: 1, ArrowDown: 1, ArrowLeft: -1, ArrowUp: -1 };

export type Theme = "light" | "dark";

interface Preferences {
  theme?: Theme;
  screenReader?: boolean;
}

export interface ViewState extends Required<Preferences> {
  panel: string;
  presenting: boolean;
  /** Multiplies the size of the type. */
  zoom: number;
  dialog?: ComponentChild;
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

class View extends Store<ViewState> {
  constructor() {
    const query = new URLSearchParams(location.search);
    const light = matchMedia("(prefers-color-scheme: light)");
    const theme = (): Theme => readPreferences().theme ?? (light.matches ? "light" : "dark");
    super({
      theme: theme(),
      screenReader: readPreferences().screenReader ?? false,
      panel: query.get("panel") ?? DEFAULT_PANEL,
      presenting: query.has("present"),
      zoom: 1,
    });
    light.addEventListener("change", () => this.set({ theme: theme() }));
    this.subscribe(() => this.#apply());
    this.#apply();
  }

  prefer(change: Preferences): void {
    this.set(change);
    try {
      localStorage.setItem(PREFERENCES, JSON.stringify({ ...readPreferences(), ...change }));
    } catch {
      // Without storage, the choice lasts as long as the page.
    }
  }

  showPanel(panel: string): void {
    this.set({ panel });
    changeQuery((query) => (panel === DEFAULT_PANEL ? query.delete("panel") : query.set("panel", panel)));
  }

  present(presenting: boolean): void {
    this.set({ presenting });
    changeQuery((query) => (presenting ? query.set("present", "1") : query.delete("present")));
    // A browser may refuse full screen, and the rest of the mode works without it.
    if (presenting) document.documentElement.requestFullscreen?.().catch(() => undefined);
    else if (document.fullscreenElement) void document.exitFullscreen();
  }

  #apply(): void {
    const root = document.documentElement;
    root.dataset.theme = this.state.theme;
    root.toggleAttribute("data-presenting", this.state.presenting);
    root.style.setProperty("--zoom", String(this.state.zoom));
  }
}

export const view = new View();
