import { signal } from "@preact/signals";
import type { ComponentChildren, VNode } from "preact";
import { useId, useLayoutEffect, useRef } from "preact/hooks";
import { sentence } from "../format.ts";
import { view } from "../view.ts";
import { Icon } from "./icon.tsx";

export function closeDialog(): void {
  document.querySelector("dialog")?.close();
  view.dialog.value = undefined;
}

/** While a dialog takes dropped files, this is its handler. It gets every drop that no field has handled, wherever that lands. */
export const dialogDrop = signal<(files: File[]) => unknown>();

interface DialogProps {
  title: string;
  /** This is called when the dialog closes, for whatever reason. */
  onClose?: () => void;
  onFiles?: (files: File[]) => unknown;
  /** Set by `ask`. Any other dialog hides while a question is shown. */
  isQuestion?: boolean;
  children: ComponentChildren;
}

/** A modal dialog. Show one with `view.showDialog`. */
export function Dialog({ title, onClose, onFiles, isQuestion = false, children }: DialogProps): VNode {
  const dialog = useRef<HTMLDialogElement>(null);
  const id = useId();
  const isHidden = !isQuestion && view.question.value !== undefined;
  const close = isQuestion ? () => onClose?.() : closeDialog;
  useLayoutEffect(() => onClose, []);
  useLayoutEffect(() => {
    const element = dialog.current!;
    if (isHidden) return undefined;
    element.showModal();
    // The browser scrolls to the control that gets the focus, which on a small screen may be at the dialog's end.
    element.scrollTop = 0;
    // Closing a dialog gives the focus back to what had it before.
    return () => element.close();
  }, [isHidden]);
  useLayoutEffect(() => {
    if (!onFiles) return undefined;
    dialogDrop.value = onFiles;
    return () => void (dialogDrop.value = undefined);
  }, [onFiles]);
  return (
    <dialog ref={dialog} aria-labelledby={id} onCancel={close}>
      <h2 id={id}>{title}</h2>
      {children}
      <button class="quiet close" aria-label="Close" onClick={close}>
        <Icon name="close" />
      </button>
    </dialog>
  );
}

/** A form's buttons, beneath its error if it has one. Both stay in sight however long the form is. */
export function DialogFooter({ problem, children }: { problem: string | undefined; children: ComponentChildren }): VNode {
  return (
    <footer class="pinned">
      {problem && (
        <p class="problem" role="alert">
          {sentence(problem)}
        </p>
      )}
      {children}
    </footer>
  );
}
