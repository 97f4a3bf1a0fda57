import type { VNode } from "preact";
import { ConfigError } from "../../src/base/errors.ts";
import type { Machine } from "../../src/index.ts";
import { session } from "../session.ts";
import { CheckField, type Fields, FormDialog, TextField } from "../ui/form-dialog.tsx";

/** Copies files onto the guest's own disks, which needs no share. */
export function CopyDialog({ vm }: { vm: Machine }): VNode {
  const copy = async (field: Fields, data: FormData): Promise<void> => {
    const files = data.getAll("files").filter((file) => file instanceof File && file.name !== "") as File[];
    if (files.length === 0) throw new ConfigError("choose a file");
    if (!field("folder").startsWith("/")) throw new ConfigError("the folder must begin with /");
    if (vm.state === "paused") throw new ConfigError("a paused guest cannot take a file: resume it first");
    const folder = field("folder").replace(/\/*$/, "/");
    for (const file of files) await vm.copyIn(file, folder + file.name, { overwrite: field("overwrite") !== "" });
    session.notify(`Copied ${files.length === 1 ? files[0]!.name : `${files.length} files`} to ${folder}`);
  };
  return (
    <FormDialog title="Copy into the guest" action="Copy" onSubmit={copy}>
      <label class="field">
        Files on this computer
        <input type="file" name="files" multiple />
      </label>
      <TextField label="Folder in the guest" name="folder" initial="/root" />
      <CheckField label="Replace files that exist" name="overwrite" />
    </FormDialog>
  );
}
