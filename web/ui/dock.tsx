import type { VNode } from "preact";
import { useErrorBoundary } from "preact/hooks";
import { errorMessage } from "../../src/base/errors.ts";
import type { Machine } from "../../src/index.ts";
import { type Panel, PANELS } from "../panels/registry.ts";
import { session } from "../session.ts";
import { useStore } from "../store.ts";
import { ALL_PANELS, NO_PANEL, view } from "../view.ts";

const ARROW_STEPS: Readonly<Record<string, number>> = { ArrowRight: 1, ArrowDown: 1, ArrowLeft: -1, ArrowUp: -1 };

/** A panel that fails takes nothing else with it. */
function Frame({ panel, vm, titled }: { panel: Panel; vm: Machine; titled: boolean }): VNode {
  const [error] = useErrorBoundary() as [unknown, unknown];
  return (
    <section class={`panel panel-${panel.id}`} aria-label={panel.title}>
      {titled && <h2>{panel.title}</h2>}
      {error ? <p class="empty">This panel has failed: {errorMessage(error)}</p> : <panel.component vm={vm} />}
    </section>
  );
}

export function Dock(): VNode {
  const { vm } = useStore(session);
  const { panel, presenting } = useStore(view);
  const tabs = [...PANELS, ...(presenting ? [] : [{ id: ALL_PANELS, title: "All" }]), { id: NO_PANEL, title: "Hide" }];
  const selected = (tabs.find(({ id }) => id === panel) ?? tabs[0]!).id;
  const shown = PANELS.filter(({ id }) => id === selected || selected === ALL_PANELS);
  const Idle = PANELS.find(({ id }) => id === selected)?.withoutMachine;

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
      <div class="tabs" role="tablist" aria-label="Panels" onKeyDown={onKeyDown}>
        {tabs.map(({ id, title }) => (
          <button key={id} id={`tab-${id}`} role="tab" aria-selected={id === selected} tabIndex={id === selected ? 0 : -1} onClick={() => view.showPanel(id)}>
            {title}
          </button>
        ))}
      </div>
      {shown.length > 0 && (
        <div class={selected === ALL_PANELS ? "panels all" : "panels"} role="tabpanel" aria-labelledby={`tab-${selected}`} tabIndex={0}>
          {vm ? (
            shown.map((each) => <Frame key={`${each.id} ${keyOf(vm)}`} panel={each} vm={vm} titled={selected === ALL_PANELS} />)
          ) : Idle ? (
            <section class={`panel panel-${selected}`}>
              <Idle />
            </section>
          ) : (
            <p class="empty">The machine's insides appear here once it runs.</p>
          )}
        </div>
      )}
    </aside>
  );
}

const keys = new WeakMap<Machine, number>();
let lastKey = 0;

function keyOf(vm: Machine): number {
  if (!keys.has(vm)) keys.set(vm, ++lastKey);
  return keys.get(vm)!;
}
