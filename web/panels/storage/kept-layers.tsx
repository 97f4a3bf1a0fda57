import type { VNode } from "preact";
import { deleteOpfsLayer, listOpfsLayers, type StoredLayer } from "../../../src/host/opfs.ts";
import { formatCompact } from "../../format.ts";
import { usePolled } from "../../hooks.ts";
import { layersOf } from "../../kept-disks.ts";
import { PersistenceNote } from "../../persistence.tsx";
import { session } from "../../session.ts";
import { ask } from "../../ui/ask.tsx";
import { attachLayer, describeBase, guestOf } from "./attach-layer.tsx";

const INTERVAL_MS = 2000;

async function remove(name: string): Promise<void> {
  if (await ask({ title: "Delete a layer", body: `All that "${name}" holds is lost.`, choices: { go: "Delete" } }))
    await deleteOpfsLayer(name);
}

function LayerRow({ layer, isUsed }: { layer: StoredLayer; isUsed: boolean }): VNode {
  const { name, bytes, header } = layer;
  const action = guestOf(layer) ? "Boot" : "Attach";
  return (
    <tr>
      <th scope="row">
        {name}
        <div class="muted">{describeBase(layer)}</div>
      </th>
      <td class="number">{formatCompact(bytes, "B")}</td>
      <td class="number">
        {isUsed && <span class="badge good">in use</span>}
        {!isUsed && header?.base && (
          <button aria-label={`${action} ${name}`} onClick={() => session.attempt(() => attachLayer(layer))}>
            {action}
          </button>
        )}{" "}
        {!isUsed && (
          <button aria-label={`Delete ${name}`} onClick={() => session.attempt(() => remove(name))}>
            Delete
          </button>
        )}
      </td>
    </tr>
  );
}

/** The layers that this site has stored, and the quota that they share. */
export function KeptLayers(): VNode | null {
  const config = session.config.value;
  const isFree = !session.vm.value || session.status.value === "stopped";
  const stored = usePolled(() => Promise.all([listOpfsLayers(), navigator.storage.estimate()]), [config], INTERVAL_MS);
  if (!stored) return null;
  const [layers, { usage = 0, quota = 0 }] = stored;
  const used = isFree ? [] : layersOf(config);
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
          {layers.map((layer) => (
            <LayerRow key={layer.name} layer={layer} isUsed={used.includes(layer.name)} />
          ))}
        </tbody>
      </table>
      <PersistenceNote />
    </>
  );
}
