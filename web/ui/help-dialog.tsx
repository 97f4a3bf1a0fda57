import type { VNode } from "preact";
import { view } from "../view.ts";
import { Dialog } from "./dialog.tsx";

export function HelpDialog({ actions }: { actions: readonly { key: string; label: string }[] }): VNode {
  const screenReader = view.screenReader.value;
  return (
    <Dialog title="Keys">
      <p>
        Hold <kbd>Alt</kbd> <kbd>Shift</kbd> with any of these. Outside the console the key alone will do, but for reset and power. A
        clicker or the arrow keys step through a tour, where <kbd>Enter</kbd> repeats a scene, or else through the panels in presenter mode.
      </p>
      <dl class="keys">
        {actions.map(({ key, label }) => (
          <div key={key}>
            <dt>
              <kbd>{key}</kbd>
            </dt>
            <dd>{label}</dd>
          </div>
        ))}
      </dl>
      <p>
        In the console, <kbd>Ctrl</kbd> <kbd>C</kbd> copies a selection, <kbd>Ctrl</kbd> <kbd>V</kbd> pastes, and <kbd>Shift</kbd>{" "}
        <kbd>Tab</kbd> leaves.
      </p>
      <label class="check">
        <input type="checkbox" checked={screenReader} onChange={(event) => view.preferScreenReader(event.currentTarget.checked)} />
        Let a screen reader read the console
      </label>
      <p class="muted">
        <a href="licenses.md" target="_blank">
          Licences of the page
        </a>
        {" · "}
        <a href="guest/default/manifest.json" target="_blank">
          Packages in the guest
        </a>
      </p>
    </Dialog>
  );
}
