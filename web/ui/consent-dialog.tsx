import { withoutSecrets } from "../../src/base/url.ts";
import { view } from "../view.ts";
import { closeDialog, Dialog } from "./dialog.tsx";

/** This much is enough for the user to judge by. A malicious link could hold far more, to push the buttons out of sight. */
const MAX_SHOWN = 200;

/** Asks whether the link may load these URLs, and resolves to the user's answer. */
export function askAboutUrls(urls: readonly string[]): Promise<boolean> {
  return new Promise((resolve) => {
    const allow = (): void => {
      resolve(true);
      closeDialog();
    };
    const dialog = (
      <Dialog title="Load files from another site?" onClose={() => resolve(false)}>
        <p>This link's machine uses files that are not part of this site. Loading them tells their servers that you opened it.</p>
        <ul class="urls">
          {[...new Set(urls.map(withoutSecrets))].map((url) => (
            <li key={url}>
              <strong>{new URL(url).host || new URL(url).protocol}</strong>
              <code>{url.length > MAX_SHOWN ? `${url.slice(0, MAX_SHOWN)}…` : url}</code>
            </li>
          ))}
        </ul>
        <footer>
          <button autofocus onClick={closeDialog}>
            Start the default machine
          </button>
          <button class="primary" onClick={allow}>
            Load them
          </button>
        </footer>
      </Dialog>
    );
    view.showDialog(dialog);
  });
}
