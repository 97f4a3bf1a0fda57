import type { VNode } from "preact";
import { DEFAULT_SIZE, USUAL_SIZES } from "../../src/devices/video/sizes.ts";
import type { MachineOptions } from "../../src/index.ts";
import { videoOf } from "./default.ts";

/** The Machine dialog's choice of a screen. */
export function ScreenField({ options, onChange }: { options: MachineOptions; onChange(changed: MachineOptions): void }): VNode {
  const video = videoOf({ ...options, disks: [] });
  const chosen = video === true ? DEFAULT_SIZE : video || "";
  return (
    <label class="field">
      Screen
      <select value={chosen} onChange={(event) => onChange({ video: event.currentTarget.value || false })}>
        <option value="">None</option>
        {[...new Set([...USUAL_SIZES, chosen || DEFAULT_SIZE])].map((size) => (
          <option key={size} value={size}>
            {size.replace("x", " × ")}
          </option>
        ))}
      </select>
    </label>
  );
}
