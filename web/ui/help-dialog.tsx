import type { VNode } from "preact";
import { view } from "../view.ts";
import { Dialog } from "./dialog.tsx";

export function HelpDialog({ actions }: { actions: readonly { key: string; label: string }[] }): VNode {
  const screenReader = view.screenReader.value;
  return (
    <Dialog title="Keys">
      <p tabIndex={-1} autofocus>
        What you type goes to the guest. For the page, hold <kbd>Alt</kbd> <kbd>Shift</kbd> with one of these keys. If you leave the console
        with <kbd>Shift</kbd> <kbd>Tab</kbd>, all but reset and power work alone until you press a button.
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
        In the console, <kbd>Ctrl</kbd> <kbd>C</kbd> copies a selection, and <kbd>Ctrl</kbd> <kbd>V</kbd> pastes. On the screen,{" "}
        <kbd>Ctrl</kbd> <kbd>Shift</kbd> <kbd>V</kbd> types the clipboard's text, and <kbd>Esc</kbd> stops that.
      </p>
      <p>
        A clicker or the arrow keys step through a tour, or through the panels in presenter mode. In a tour, <kbd>Enter</kbd> repeats the
        scene and <kbd>Esc</kbd> ends the tour, unless you are using the guest.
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
