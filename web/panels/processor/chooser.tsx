// Chooses which of several processors the panel shows.

import type { VNode } from "preact";
import { chooseProcessor, type Target } from "./target.ts";

export function Chooser({ target }: { target: Target }): VNode | null {
  if (target.states.length < 2) return null;
  return (
    <div class="cpu-chooser" role="group" aria-label="Processors">
      {target.states.map((state, vp) => (
        <button
          key={vp}
          type="button"
          title={state}
          data-state={state}
          aria-pressed={vp === target.vp}
          onClick={() => chooseProcessor(target, vp)}
        >
          CPU {vp}
        </button>
      ))}
    </div>
  );
}
