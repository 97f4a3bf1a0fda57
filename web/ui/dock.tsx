import type { VNode } from "preact";
import { useErrorBoundary } from "preact/hooks";
import { errorMessage } from "../../src/base/errors.ts";
import type { Machine } from "../../src/index.ts";
import { type Panel, PANELS } from "../panels/registry.ts";
import { session } from "../session.ts";
import { ALL_PANELS, ARROW_STEPS, NO_PANEL, view } from "../view.ts";
import { Icon } from "./icon.tsx";

type Tab = Pick<Panel, "id" | "title" | "icon">;
const ALL_TAB: Tab = { id: ALL_PANELS, title: "All", icon: "all" };
const HIDE_TAB: Tab = { id: NO_PANEL, title: "Hide", icon: "hide" };

/** Shows one panel. If the panel throws, its error is shown in its place and the rest of the page keeps working. */
function Content({ panel, vm }: { panel: Panel; vm: Machine | undefined }): VNode {
  const [error] = useErrorBoundary() as [unknown, unknown];
  if (error) return <p class="empty">This panel has failed: {errorMessage(error)}</p>;
  if (vm) return <panel.component vm={vm} />;
  return panel.withoutMachine ? <panel.withoutMachine /> : <p class="empty">This appears once a machine runs.</p>;
}

export function Dock(): VNode {
  const vm = session.vm.value;
  const panel = view.panel.value;
  const presenting = view.presenting.value;
  const tabs: Tab[] = [...PANELS, ...(presenting ? [] : [ALL_TAB]), HIDE_TAB];
  const selected = (tabs.find(({ id }) => id === panel) ?? tabs[0]!).id;
  const shown = PANELS.filter(({ id }) => id === selected || selected === ALL_PANELS);

  const onKeyDown = (event: KeyboardEvent): void => {
    const step = ARROW_STEPS[event.key];
    if (step === undefined) return;
    event.preventDefault();
    const index = (tabs.findIndex(({ id }) => id === selected) + step + tabs.length) % tabs.length;
    view.showPanel(tabs[index]!.id);
    ((event.currentTarget as Element).children[index] as HTMLElement).focus();
  };

  return (
    <aside class="dock" aria-label="Inside the machine">
      <div class="tabs" role="tablist" aria-label="Panels" aria-orientation="vertical" onKeyDown={onKeyDown}>
        {tabs.map(({ id, title, icon = "panel" }) => (
          <button
            key={id}
            id={`tab-${id}`}
            role="tab"
            title={title}
            aria-selected={id === selected}
            tabIndex={id === selected ? 0 : -1}
            onClick={() => view.showPanel(id)}
          >
            <Icon name={icon} />
            <span>{title}</span>
          </button>
        ))}
      </div>
      {shown.length > 0 && (
        <div
          key={selected}
          class={selected === ALL_PANELS ? "panels all" : "panels"}
          role="tabpanel"
          aria-labelledby={`tab-${selected}`}
          tabIndex={0}
        >
          {shown.map((each) => (
            <section key={each.id} class={`panel panel-${each.id}`} aria-label={each.title}>
              <header class="panel-title">
                <h2>{each.title}</h2>
                <p class="muted">{each.about}</p>
              </header>
              <Content key={vm} panel={each} vm={vm} />
            </section>
          ))}
        </div>
      )}
    </aside>
  );
}
