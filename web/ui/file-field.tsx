import type { VNode } from "preact";
import { useId } from "preact/hooks";
import { formatSize } from "../../src/base/size.ts";
import type { FileInput } from "../../src/index.ts";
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
  const isContent = value instanceof Blob || value instanceof Uint8Array;
  const onDrop = (event: DragEvent): void => {
    const file = event.dataTransfer?.files[0];
    if (!file) return;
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
          value={value instanceof File ? `${value.name} (${formatSize(value.size)})` : isContent ? "Bytes in memory" : String(value ?? "")}
          onInput={(event) => onChange(event.currentTarget.value || undefined)}
        />
        {value === undefined ? (
          <FileButton label={`Choose a file: ${label}`} onFile={onChange}>
            Choose…
          </FileButton>
        ) : (
          <button type="button" aria-label={`Remove: ${label}`} onClick={() => onChange(undefined)}>
            <Icon name="close" />
          </button>
        )}
      </div>
    </div>
  );
}
