// Offers the user a choice when the site's machine cannot use a layer that this browser keeps, as when the served file has changed.
import { errorMessage } from "../../src/base/errors.ts";
import { parseDisk } from "../../src/disk/spec.ts";
import { deleteOpfsLayer } from "../../src/host/opfs.ts";
import type { MachineOptions } from "../../src/index.ts";
import { session } from "../session.ts";
import { view } from "../view.ts";
import { closeDialog, Dialog } from "./dialog.tsx";

/** The disk whose top layer an error names. */
export function layerAtFault({ disks = [] }: MachineOptions, error: unknown): { disk: string; name: string } | undefined {
  for (const disk of disks.filter((each) => typeof each === "string")) {
    const { source } = parseDisk(disk);
    if (source.kind === "diff" && errorMessage(error).includes(`layer ${source.name}`)) return { disk, name: source.name };
  }
  return undefined;
}

/**
 * Starts the machine again. The layers of the `rebased` disks may move to their new bases. That permission is for this start only, so it is
 * not put in the link.
 */
async function startAgain(options: MachineOptions, rebased: readonly unknown[]): Promise<void> {
  const disks = options.disks?.map((disk) => (typeof disk === "string" && rebased.includes(disk) ? `${disk},rebase` : disk));
  try {
    await session.start({ ...options, disks }, { link: false });
    session.options.value = options;
  } catch (error) {
    offerWayOn(options, error, rebased);
  }
}

/** Asks the user what to do when a layer has made a start fail. Any other error is thrown again. */
export function offerWayOn(options: MachineOptions, error: unknown, rebased: readonly unknown[] = []): void {
  const fault = session.status.value === "failed" ? layerAtFault(options, error) : undefined;
  if (!fault) throw error;
  const { disk, name } = fault;
  const reason = errorMessage(error);
  const isBusy = reason.includes("in use");
  const hasChanged = reason.includes("another base");
  const onlyItsDate = hasChanged && /the (ETag|Last-Modified) of/.test(reason);
  const choose = (action: () => Promise<void>) => (): void => {
    closeDialog();
    void session.attempt(action);
  };
  const inMemory = (): Promise<void> => {
    const disks = options.disks!.map((each) => (each === disk ? disk.replace(`diff:${name}:`, "memdiff:") : each));
    return startAgain({ ...options, disks }, rebased);
  };
  const discard = async (): Promise<void> => {
    await deleteOpfsLayer(name);
    await startAgain(options, rebased);
  };
  const dialog = (
    <Dialog title={hasChanged ? "The disk's file has changed" : "The disk's kept changes cannot be used"}>
      <p>
        This browser keeps what the guest wrote to a disk in the layer "{name}".{" "}
        {hasChanged
          ? "Those changes were made on an earlier version of the file."
          : isBusy
            ? "Another tab is using it."
            : `It does not open: ${reason}.`}
      </p>
      {onlyItsDate && (
        <p>Keep the changes only if the file was just touched or copied. On other content they would damage the guest's file systems.</p>
      )}
      <p>A run without the layer leaves it as it is, and loses its own writes when the tab closes.</p>
      <footer>
        <button autofocus onClick={choose(inMemory)}>
          Run without the layer
        </button>
        {onlyItsDate && <button onClick={choose(() => startAgain(options, [...rebased, disk]))}>Keep the changes</button>}
        {isBusy ? (
          <button onClick={choose(() => startAgain(options, rebased))}>Try again</button>
        ) : (
          <button onClick={choose(discard)}>Delete the changes</button>
        )}
      </footer>
    </Dialog>
  );
  view.showDialog(dialog);
}
