import type { VNode } from "preact";
import { deleteOpfsLayer, listOpfsLayers } from "../../../src/host/opfs.ts";
import type { DriveStatus, Machine } from "../../../src/index.ts";
import { formatCompact } from "../../format.ts";
import { usePolled } from "../../hooks.ts";
import { ROOT_LAYER, setKeepsRoot } from "../../kept-root.ts";
import { session } from "../../session.ts";
import { closeDialog } from "../../ui/dialog.tsx";
import { view } from "../../view.ts";
import { syncGuest } from "./drive-dialogs.tsx";
import { FormDialog } from "./form-dialog.tsx";

const INTERVAL_MS = 2000;

/** Tells the user what an action will cost, and calls `run` if they confirm it. */
function confirm(title: string, action: string, cost: string, run: () => Promise<unknown>): void {
  const onSubmit = async (): Promise<void> => {
    closeDialog();
    await session.attempt(run);
  };
  view.showDialog(
    <FormDialog title={title} action={action} onSubmit={onSubmit}>
      <p>{cost}</p>
    </FormDialog>,
  );
}

async function restart(vm: Machine, keep: string | undefined, whileStopped?: () => Promise<void>): Promise<void> {
  const options = session.options.value;
  await syncGuest(vm);
  // Stopping rejects if the machine has lost writes, but the machine does stop. The restart goes on, because its layer may be what fills
  // the quota.
  await session.attempt(() => vm.stop());
  await session.attempt(() => whileStopped?.());
  await session.start({ ...options, keep });
}

/** Throws away a drive's changes, wherever they are. */
export function confirmReset(vm: Machine, { lun, levels: [top] }: DriveStatus): void {
  const layer = top?.format === "diff" ? top.name : undefined;
  const cost = layer === undefined ? "every change that is in memory is lost, on any disk" : `the layer "${layer}" is deleted`;
  confirm(`Reset LUN ${lun}`, "Reset", `The machine starts afresh from its options, and ${cost}.`, () =>
    restart(vm, session.options.value.keep, layer === undefined ? undefined : () => deleteOpfsLayer(layer)),
  );
}

export function KeepSwitch({ vm }: { vm: Machine }): VNode {
  const { keep, guest = "default" } = session.options.value;
  const toggle = (event: Event): void => {
    event.preventDefault();
    const cost = keep
      ? "The machine restarts with a fresh root disk. What was kept stays in this browser until you delete it."
      : "The machine restarts, and its root disk is kept in this browser from then on. What you have changed so far is lost.";
    confirm(keep ? "Stop keeping changes" : "Keep changes", "Restart", cost, async () => {
      // This asks the browser not to delete the layers when it runs short of space.
      if (!keep) void navigator.storage.persist?.();
      await restart(vm, keep ? undefined : guest === "default" ? ROOT_LAYER : `${guest} root`);
      if (guest === "default") setKeepsRoot(!keep);
    });
  };
  return (
    <label class="check">
      <input type="checkbox" role="switch" checked={keep !== undefined} onClick={toggle} />
      Keep the guest's changes
    </label>
  );
}

/** The layers that this site has stored, and the quota that they share. */
export function KeptLayers({ drives }: { drives: readonly DriveStatus[] }): VNode | null {
  const stored = usePolled(() => Promise.all([listOpfsLayers(), navigator.storage.estimate()]), [drives.length], INTERVAL_MS);
  if (!stored) return null;
  const [layers, { usage = 0, quota = 0 }] = stored;
  const used = drives.flatMap(({ levels }) => levels.filter(({ format }) => format === "diff" || format === "cache"));
  const remove = (name: string): void =>
    confirm("Delete a layer", "Delete", `All that "${name}" holds is lost.`, () => deleteOpfsLayer(name));
  return (
    <>
      <h3>
        In this browser{" "}
        <span class="muted">
          · {formatCompact(usage, "B")} of {formatCompact(quota, "B")}
        </span>
      </h3>
      <meter aria-label="Quota in use" value={usage} max={quota} high={quota * 0.9} />
      <table class="stored">
        <tbody>
          {layers.map(({ name, bytes }) => (
            <tr key={name}>
              <th scope="row">{name}</th>
              <td class="number">{formatCompact(bytes, "B")}</td>
              <td class="number">
                {used.some((level) => level.name === name) ? (
                  <span class="badge good">in use</span>
                ) : (
                  <button aria-label={`Delete ${name}`} onClick={() => remove(name)}>
                    Delete
                  </button>
                )}
              </td>
            </tr>
          ))}
        </tbody>
      </table>
    </>
  );
}
