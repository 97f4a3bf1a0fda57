import type { ComponentChildren, VNode } from "preact";
import { useRef } from "preact/hooks";

interface FileButtonProps {
  /** Its name, if its content does not say it. */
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
    // So that the same file can be chosen again, once it has been edited.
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
