import type { VNode } from "preact";
import { sentence } from "../format.ts";
import { session } from "../session.ts";
import { TourBar } from "../tour/tour-bar.tsx";
import { NO_PANEL, view } from "../view.ts";
import { ConsolePane } from "./console-pane.tsx";
import { Dock } from "./dock.tsx";
import { DropZone } from "./drop-zone.tsx";
import { Icon } from "./icon.tsx";
import { Plots } from "./plots.tsx";
import { Toolbar } from "./toolbar.tsx";

function Notices(): VNode {
  const notices = session.notices.value;
  return (
    <div class="notices" aria-live="polite">
      {notices.map((notice) => (
        <div key={notice} class={`notice ${notice.kind}`} role={notice.kind === "error" ? "alert" : undefined}>
          <p>{sentence(notice.text)}</p>
          {notice.button && <button onClick={() => session.attempt(() => notice.button?.run())}>{notice.button.label}</button>}
          <button class="quiet" aria-label="Dismiss" onClick={() => session.dismiss(notice)}>
            <Icon name="close" />
          </button>
        </div>
      ))}
    </div>
  );
}

export function App(): VNode {
  const panel = view.panel.value;
  const dialog = view.dialog.value;
  return (
    <>
      <Toolbar />
      <TourBar />
      <main class={panel === NO_PANEL ? "workbench alone" : "workbench"}>
        <ConsolePane />
        <Plots />
        <Dock />
        <Notices />
      </main>
      <DropZone />
      {dialog}
      {view.question.value}
    </>
  );
}
