import type { VNode } from "preact";
import { ask } from "./ask.tsx";

/** An action that ends a machine. */
export interface Ending {
  title: string;
  /** The label of the button that goes ahead. */
  action?: string;
  /** What else the user must know. With a note, they are asked even if the machine holds no work. */
  note?: string;
  /** A drive whose content the action keeps. */
  spared?: number;
}

export function Losses({ losses }: { losses: readonly string[] }): VNode {
  return (
    <ul class="losses" aria-label="What would be lost">
      {losses.map((loss) => (
        <li key={loss}>{loss}</li>
      ))}
    </ul>
  );
}

/** Names what an action would lose, and resolves to whether the user wants it all the same. */
export async function acceptsLosses({ title, action = "End the machine", note }: Ending, losses: readonly string[]): Promise<boolean> {
  if (losses.length === 0 && note === undefined) return true;
  const body = (
    <>
      {note && <p>{note}</p>}
      {losses.length > 0 && <p>The present machine ends, and this is lost:</p>}
      {losses.length > 0 && <Losses losses={losses} />}
    </>
  );
  return (await ask({ title, body, choices: { go: action } })) === "go";
}
