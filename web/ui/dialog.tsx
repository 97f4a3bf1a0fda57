import type { ComponentChildren, VNode } from "preact";
import { useId, useLayoutEffect, useRef } from "preact/hooks";
import { view } from "../view.ts";
import { Icon } from "./icon.tsx";

export function closeDialog(): void {
  document.querySelector("dialog")?.close();
  view.dialog.value = undefined;
}

interface DialogProps {
  title: string;
  /** This is called when the dialog closes, for whatever reason. */
  onClose?: () => void;
  children: ComponentChildren;
}

/** A modal dialog. Show one with `view.showDialog`. */
export function Dialog({ title, onClose, children }: DialogProps): VNode {
  const dialog = useRef<HTMLDialogElement>(null);
  const id = useId();
  useLayoutEffect(() => {
    dialog.current!.showModal();
    return onClose;
  }, []);
  return (
    <dialog ref={dialog} aria-labelledby={id} onCancel={closeDialog}>
      <h2 id={id}>{title}</h2>
      {children}
      <button class="quiet close" aria-label="Close" onClick={closeDialog}>
        <Icon name="close" />
      </button>
    </dialog>
  );
}
