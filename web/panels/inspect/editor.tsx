import type { VNode } from "preact";
import { useRef, useState } from "preact/hooks";
import { errorMessage } from "../../../src/base/errors.ts";
import type { Machine } from "../../../src/index.ts";
import { sentence } from "../../format.ts";

export type MutableField = { mutable: true; value: string | number | boolean; choices?: string[] };

/** The keys that open a list of choices. Any other key steps through the choices, and the browser reports each step as a change. */
const OPENS_LIST = /^(Enter| |F4)$/;

/** Edits a mutable field. What the keyboard enters is a draft until Enter is pressed or the focus leaves, and Escape drops it. */
export function Editor({ vm, path, field }: { vm: Machine; path: string; field: MutableField }): VNode {
  const [draft, setDraft] = useState<string>();
  const [problem, setProblem] = useState<string>();
  /** The draft, until it is sent to the machine. A draft that the machine refuses stays on show, but is not sent twice. */
  const unsent = useRef<string>(undefined);
  const stepping = useRef(false);

  const edit = (text: string | undefined): void => {
    unsent.current = text;
    setDraft(text);
    setProblem(undefined);
  };
  const apply = async (): Promise<void> => {
    const text = unsent.current;
    if (text === undefined) return;
    unsent.current = undefined;
    try {
      field.value = await vm.update(path, text);
      setDraft(unsent.current);
    } catch (error) {
      setProblem(errorMessage(error));
    }
  };
  const onKeyDown = (event: KeyboardEvent): void => {
    stepping.current = !OPENS_LIST.test(event.key) && !event.altKey;
    if (draft === undefined || event.isComposing || (event.key !== "Enter" && event.key !== "Escape")) return;
    event.preventDefault();
    if (event.key === "Enter") void apply();
    else edit(undefined);
  };
  const choose = (choice: string): void => {
    edit(choice);
    if (!stepping.current) void apply();
  };
  // The field also loses the focus when the user switches to another window, perhaps to look up the rest of the value.
  const onBlur = (): void => void (document.hasFocus() && apply());
  const stopStepping = (): void => void (stepping.current = false);

  const shared = { "aria-label": path, "aria-invalid": problem !== undefined, value: draft ?? String(field.value), onKeyDown, onBlur };
  return (
    <span class="editor">
      {field.choices ? (
        <select {...shared} onKeyUp={stopStepping} onPointerDown={stopStepping} onChange={(event) => choose(event.currentTarget.value)}>
          {field.choices.map((choice) => (
            <option key={choice}>{choice}</option>
          ))}
        </select>
      ) : (
        <input {...shared} type="text" onInput={(event) => edit(event.currentTarget.value)} />
      )}
      {unsent.current !== undefined && <span class="muted">Enter applies</span>}
      {problem && (
        <span class="problem" role="alert">
          {sentence(problem)}
        </span>
      )}
    </span>
  );
}
