import { ConfigError } from "../base/errors.ts";
import { applyCustomJson } from "../firmware/nvram/custom-json.ts";
import { decodeNvramFile, encodeNvramFile } from "../firmware/nvram/file-format.ts";
import { Nvram } from "../firmware/nvram/variable-services.ts";
import { isNonVolatile, type Variable } from "../firmware/nvram/variable.ts";
import type { FileInput } from "../disk/input.ts";
import { readBuiltFile, readWholeFile } from "./file-loader.ts";
import { TEMPLATE_FILE } from "../guests/manifest.ts";

export interface NewNvramOptions {
  template?: "microsoft";
  /** Hyper-V's or Azure's JSON for UEFI settings, which is applied to the template. */
  custom?: FileInput;
}

async function microsoft(): Promise<Variable[]> {
  return decodeNvramFile(await readBuiltFile(TEMPLATE_FILE), "the Microsoft template");
}

/** The content of a new NVRAM file. */
export async function newNvramFile({ template, custom }: NewNvramOptions = {}): Promise<Uint8Array> {
  if (template !== undefined && template !== "microsoft")
    throw new ConfigError(`there is no template "${template}"; the only one is microsoft`);
  let variables = template && (await microsoft());
  if (custom !== undefined) {
    variables = await applyCustomJson(
      await readWholeFile(custom),
      typeof custom === "string" ? custom : "the custom file",
      variables,
      microsoft,
    );
  }
  const nvram = new Nvram();
  for (const variable of variables ?? []) {
    if (!isNonVolatile(variable)) throw new ConfigError(`cannot set ${variable.name}: a file holds only non-volatile variables`);
    await nvram.inject(variable);
  }
  return encodeNvramFile(nvram.list());
}
