// What a configuration file may hold, and its JSON Schema. Both follow from the table of options.

import * as z from "zod";
import { type Option, spelledAs } from "../base/option.ts";
import { OPTIONS } from "./options.ts";

/** A file has the options that have flags, under their names in the API. */
export const FILE_OPTIONS: ReadonlyMap<string, Option> = new Map(spelledAs("flag", OPTIONS));

type Schema = Record<string, unknown>;

/** Of the values that JSON cannot describe, such as a `Blob`, a file can hold only the spelling as text. */
function inputSchema({ schema }: Option): Schema {
  const spellAsText = ({ jsonSchema }: { jsonSchema: Schema }): void => {
    if (Object.keys(jsonSchema).length === 0) jsonSchema.type = "string";
  };
  const converted: Schema = z.toJSONSchema(schema, { io: "input", unrepresentable: "any", override: spellAsText });
  return Object.fromEntries(Object.entries(converted).filter(([key]) => key !== "$schema"));
}

export function fileSchema(): Schema {
  const properties = [...FILE_OPTIONS].map(([name, option]) => {
    const description = option.default ? `${option.help} (default: ${option.default})` : option.help;
    return [name, { description, ...inputSchema(option) }] as const;
  });
  return {
    $schema: "https://json-schema.org/draft/2020-12/schema",
    title: "A tabvisor machine",
    description: "The options of `tabvisor run --config FILE`. A relative path is taken from the folder of the file.",
    type: "object",
    properties: { $schema: { description: "where an editor finds this schema", type: "string" }, ...Object.fromEntries(properties) },
    additionalProperties: false,
  };
}
