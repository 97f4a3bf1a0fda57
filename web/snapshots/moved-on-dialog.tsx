import { closeDialog, Dialog } from "../ui/dialog.tsx";
import { view } from "../view.ts";

type Choice = "revert" | "discard";

/** Resolves to the option that the user chooses for a snapshot whose disk has moved on, or to nothing if they cancel. */
export function askAboutDisk(): Promise<Choice | undefined> {
  return new Promise((resolve) => {
    const choose = (choice: Choice) => (): void => {
      resolve(choice);
      closeDialog();
    };
    const dialog = (
      <Dialog title="The snapshot's disk has moved on" onClose={() => resolve(undefined)}>
        <p>
          This snapshot's machine keeps a disk in the browser. That disk has been written since the snapshot was saved, or a machine is
          using it.
        </p>
        <p>
          <strong>Take the disk back</strong> erases all that was written to it since. The restored machine goes on keeping its changes
          there.
        </p>
        <p>
          <strong>Run a copy</strong> leaves the disk as it is. What the copy writes is lost when it ends.
        </p>
        <footer>
          <button autofocus onClick={closeDialog}>
            Cancel
          </button>
          <button onClick={choose("discard")}>Run a copy</button>
          <button onClick={choose("revert")}>Take the disk back</button>
        </footer>
      </Dialog>
    );
    view.showDialog(dialog);
  });
}
