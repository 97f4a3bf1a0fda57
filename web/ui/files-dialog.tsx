// Asks the user for files and folders that a snapshot or a layer only names.
import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { ConfigError } from "../../src/base/errors.ts";
import { formatSize } from "../../src/base/size.ts";
import type { FileInput } from "../../src/index.ts";
import { view } from "../view.ts";
import { FileField } from "./file-field.tsx";
import { FormDialog } from "./form-dialog.tsx";

type Supplied = FileInput | FileSystemDirectoryHandle;

export interface NeededFile {
  name: string;
  kind: "file" | "url" | "folder";
  size?: number;
  /** The page has it already, so the user is not asked. */
  found?: Supplied;
}

type Answers = ReadonlyMap<NeededFile, Supplied | undefined>;

function FolderField({ name, value, onChange }: { name: string; value?: Supplied; onChange(folder?: Supplied): void }): VNode {
  const pick = (): void => void window.showDirectoryPicker?.({ mode: "readwrite" }).then(onChange, () => undefined);
  return (
    <p class="row">
      <button type="button" disabled={!window.showDirectoryPicker} onClick={pick}>
        Choose the folder {name}…
      </button>
      {value instanceof FileSystemHandle && value.name}
      {!window.showDirectoryPicker && "This browser cannot share a folder."}
    </p>
  );
}

function FilesDialog({ title, first, onEnd }: { title: string; first: Answers; onEnd(answers?: Answers): void }): VNode {
  const [answers, setAnswers] = useState(first);
  const asked = [...first.keys()].filter(({ found }) => !found);
  const give = (needed: NeededFile, value?: Supplied): void => setAnswers((before) => new Map([...before, [needed, value]]));
  const onFiles = (files: File[]): void => {
    for (const file of files) {
      const needed = asked.find(({ name }) => name === file.name) ?? asked.find(({ size }) => size === file.size);
      if (needed) give(needed, file);
    }
  };
  const onSubmit = async (): Promise<void> => {
    for (const [{ name, size }, value] of answers) {
      if (!value) throw new ConfigError(`${name} is still missing`);
      if (size && value instanceof File && value.size !== size) throw new ConfigError(`${value.name} is not ${name}: its size differs`);
    }
    onEnd(answers);
  };
  return (
    <FormDialog title={title} action="Continue" onSubmit={onSubmit} onClose={() => onEnd()} onFiles={onFiles}>
      <p>The browser keeps only the names of these. Choose them, or drop them here.</p>
      {asked.map((needed) =>
        needed.kind === "folder" ? (
          <FolderField key={needed} name={needed.name} value={answers.get(needed)} onChange={(folder) => give(needed, folder)} />
        ) : (
          <FileField
            key={needed}
            label={needed.size ? `${needed.name} (${formatSize(needed.size)})` : needed.name}
            placeholder={needed.kind === "url" ? "The whole URL, with its query" : "The same file, or a URL of it"}
            value={answers.get(needed) as FileInput | undefined}
            onChange={(file) => give(needed, file)}
          />
        ),
      )}
    </FormDialog>
  );
}

/** Resolves to what stands for each of the files, or to undefined if the user cancels. */
export async function askForFiles(title: string, needed: readonly NeededFile[]): Promise<Answers | undefined> {
  const first = new Map(needed.map((each) => [each, each.found]));
  if (needed.every(({ found }) => found)) return first;
  return new Promise((resolve) => view.showDialog(<FilesDialog title={title} first={first} onEnd={resolve} />));
}
