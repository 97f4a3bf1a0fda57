import type { VNode } from "preact";
import { ConfigError, oneLine } from "../../../src/base/errors.ts";
import type { VariableInfo } from "../../../src/firmware/nvram/describe.ts";
import type { KeyName } from "../../../src/firmware/nvram/protocol.ts";
import type { Machine } from "../../../src/index.ts";
import { type Fields, FormDialog, TextField } from "../../ui/form-dialog.tsx";

const LISTS = {
  db: "db: what may run",
  dbx: "dbx: what may not run",
  KEK: "KEK: who may change db and dbx",
  PK: "PK: who may change KEK (replaces the present one)",
};

export function EnrolDialog({ vm }: { vm: Machine }): VNode {
  const enrol = async (field: Fields, data: FormData): Promise<void> => {
    const file = data.get("file") as File;
    if (!file.name === !field("hash")) throw new ConfigError("give a file or a hash");
    await vm.nvram.enrol(field("list") as KeyName, file.name ? file : new Blob([field("hash")]));
  };
  return (
    <FormDialog title="Enrol a key" action="Enrol" onSubmit={enrol}>
      <label class="field">
        List
        <select name="list">
          {Object.entries(LISTS).map(([name, label]) => (
            <option key={name} value={name}>
              {label}
            </option>
          ))}
        </select>
      </label>
      <label class="field">
        A certificate, a signature list, a signed update or an EFI program
        <input type="file" name="file" />
      </label>
      <TextField label="Or an image's SHA-256" name="hash" placeholder="As in the chain of trust" />
      <p class="muted">Reset the machine to boot with it.</p>
    </FormDialog>
  );
}

export function TemplateDialog({ vm }: { vm: Machine }): VNode {
  return (
    <FormDialog title="Enrol Microsoft's keys" action="Replace the keys" onSubmit={() => vm.nvram.enrolTemplate()}>
      <p>
        PK, KEK, db and dbx are replaced with the template's, which allows what Microsoft has signed, such as shim. Other variables stay.
      </p>
    </FormDialog>
  );
}

export function DeleteDialog({ vm, variable: { name, vendor } }: { vm: Machine; variable: VariableInfo }): VNode {
  return (
    <FormDialog title="Delete a variable" action="Delete" onSubmit={() => vm.nvram.delete(name, vendor)}>
      <p>
        <b>{oneLine(name)}</b> is deleted for good.{" "}
        {name === "PK" && "The machine is then in setup mode, where Secure Boot enforces nothing."}
      </p>
    </FormDialog>
  );
}
