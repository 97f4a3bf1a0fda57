import type { VNode } from "preact";
import { useId } from "preact/hooks";
import { formatSize } from "../../src/base/size.ts";
import type { FileInput } from "../../src/index.ts";
import { MissingFile } from "../local-files.ts";
import { FileButton } from "./file-button.tsx";
import { Icon } from "./icon.tsx";

interface FileFieldProps {
  label: string;
  placeholder: string;
  value: FileInput | undefined;
  onChange(value: FileInput | undefined): void;
}

/** A file that is typed as a URL, picked or dropped. */
export function FileField({ label, placeholder, value, onChange }: FileFieldProps): VNode {
  const id = useId();
  const isMissing = value instanceof MissingFile;
  const isContent = value instanceof Blob || value instanceof Uint8Array;
  const shown = value instanceof File ? `${value.name} (${isMissing ? "choose it again" : formatSize(value.size)})` : undefined;
  const onDrop = (event: DragEvent): void => {
    // Several files, such as an image and its parents, are left to the dialog.
    const [file, another] = event.dataTransfer?.files ?? [];
    if (!file || another) return;
    event.preventDefault();
    onChange(file);
  };
  return (
    <div class="field" onDrop={onDrop}>
      <label for={id}>{label}</label>
      <div class="row">
        <input
          id={id}
          type="text"
          spellcheck={false}
          autocapitalize="off"
          placeholder={placeholder}
          readOnly={isContent}
          value={shown ?? (isContent ? "Bytes in memory" : String(value ?? ""))}
          onInput={(event) => onChange(event.currentTarget.value || undefined)}
        />
        {(value === undefined || isMissing) && (
          <FileButton label={`Choose a file: ${label}`} onFile={onChange}>
            Choose…
          </FileButton>
        )}
        {value !== undefined && (
          <button type="button" aria-label={`Remove: ${label}`} onClick={() => onChange(undefined)}>
            <Icon name="close" />
          </button>
        )}
      </div>
    </div>
  );
}
