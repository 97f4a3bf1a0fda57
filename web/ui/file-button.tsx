import type { ComponentChildren, VNode } from "preact";
import { useRef } from "preact/hooks";

interface FileButtonProps {
  /** The button's accessible name, for a button whose content has no text. */
  label?: string;
  class?: string;
  disabled?: boolean;
  onFile(file: File): unknown;
  children: ComponentChildren;
}

/** A button that opens the browser's file picker. */
export function FileButton({ label, onFile, children, ...button }: FileButtonProps): VNode {
  const picker = useRef<HTMLInputElement>(null);
  const onChange = ({ currentTarget }: { currentTarget: HTMLInputElement }): void => {
    const file = currentTarget.files?.[0];
    // Clearing the input lets the user choose the same file again after editing it.
    currentTarget.value = "";
    if (file) onFile(file);
  };
  return (
    <>
      <button {...button} type="button" aria-label={label} title={label} onClick={() => picker.current!.click()}>
        {children}
      </button>
      <input ref={picker} type="file" hidden onChange={onChange} />
    </>
  );
}
