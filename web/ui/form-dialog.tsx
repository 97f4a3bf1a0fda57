import type { ComponentChildren, VNode } from "preact";
import { useState } from "preact/hooks";
import { explain } from "../explain.ts";
import { closeDialog, Dialog, DialogFooter } from "./dialog.tsx";

/** What a form's field holds, trimmed. */
export type Fields = (name: string) => string;

interface FormDialogProps {
  title: string;
  action: string;
  /** If this rejects, the dialog stays open and shows the error. */
  onSubmit(field: Fields, data: FormData): Promise<unknown>;
  onClose?: () => void;
  onFiles?: (files: File[]) => unknown;
  children: ComponentChildren;
}

export function FormDialog({ title, action, onSubmit, onClose, onFiles, children }: FormDialogProps): VNode {
  const [problem, setProblem] = useState<string>();
  const [busy, setBusy] = useState(false);
  const submit = async (form: HTMLFormElement): Promise<void> => {
    const data = new FormData(form);
    setProblem(undefined);
    setBusy(true);
    try {
      await onSubmit((name) => String(data.get(name) ?? "").trim(), data);
      if (form.isConnected) closeDialog();
    } catch (error) {
      setProblem(explain(error));
    } finally {
      setBusy(false);
    }
  };
  return (
    <Dialog title={title} onClose={onClose} onFiles={onFiles}>
      <form onSubmit={(event) => (event.preventDefault(), void submit(event.currentTarget))}>
        {children}
        <DialogFooter problem={problem}>
          <button type="button" onClick={closeDialog}>
            Cancel
          </button>
          <button class="primary" disabled={busy}>
            {action}
          </button>
        </DialogFooter>
      </form>
    </Dialog>
  );
}

interface TextFieldProps {
  label: string;
  name: string;
  initial?: string | number;
  placeholder?: string;
}

export function TextField({ label, name, initial, placeholder }: TextFieldProps): VNode {
  return (
    <label class="field">
      {label}
      <input type="text" name={name} defaultValue={initial} placeholder={placeholder} spellcheck={false} autocapitalize="off" />
    </label>
  );
}

export function CheckField({ label, name }: Pick<TextFieldProps, "label" | "name">): VNode {
  return (
    <label class="check">
      <input type="checkbox" name={name} />
      {label}
    </label>
  );
}
