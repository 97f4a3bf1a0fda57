// Each web/panels/NAME.panel.tsx exports a `panel`. Adding such a file is all that it takes to add one.
import type { ComponentType } from "preact";
import type { Machine } from "../../src/index.ts";
import type { IconName } from "../ui/icon.tsx";

export interface PanelProps {
  /** When the page gets another machine, its panels are made anew. */
  vm: Machine;
}

export interface Panel {
  /** The panel's name in a link, as in `?panel=ID`. */
  id: string;
  title: string;
  /** A few words beside the title, for an audience that has not seen it before. */
  about?: string;
  icon?: IconName;
  /** Panels are listed from the lowest order to the highest. */
  order: number;
  /** The component is mounted only while the panel is shown, so a closed panel costs nothing. */
  component: ComponentType<PanelProps>;
  /** This is shown in place of `component` while the page has no machine. */
  withoutMachine?: ComponentType;
  /** Receives the files that are dropped on this panel, and returns whether it took them. */
  takeDrop?(files: File[]): Promise<boolean>;
  /** Receives a single file that is dropped anywhere, and returns whether it took it. What no panel takes goes to the Machine dialog. */
  takeFile?(file: File): Promise<boolean>;
}

export const PANELS: readonly Panel[] = Object.values(import.meta.glob<Panel>("./*.panel.tsx", { eager: true, import: "panel" })).sort(
  (a, b) => a.order - b.order,
);
